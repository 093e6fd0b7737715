//! Where a client takes callbacks, and whether they get through (RFC 7530 §10.2, §10.4.6).

use std::net::SocketAddr;

use super::sync::atomic::AtomicBool;
use super::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use crate::proto::{ClientId, NetAddress, SetClientIdArgs};
use crate::xdr::Bounded;

/// What one SETCLIENTID said. The next one starts afresh.
#[derive(Debug)]
pub(crate) struct Callback {
    pub client: ClientId,
    pub program: u32,
    pub ident: u32,
    /// `None` if the address is none that the server will call.
    pub target: Option<SocketAddr>,
    netid: Box<[u8]>,
    address: Box<[u8]>,
    /// The last call got an answer.
    works: AtomicBool,
    probing: AtomicBool,
    /// The client has been told that it does not work.
    told: AtomicBool,
    /// The client has let a recall run out.
    distrusted: AtomicBool,
}

impl Callback {
    /// Unless `anywhere`, it has a target only on the address of `peer`. Otherwise any client could
    /// have the server connect to hosts of its choice.
    pub(super) fn new(
        client: ClientId,
        args: &SetClientIdArgs<'_>,
        peer: SocketAddr,
        anywhere: bool,
    ) -> Self {
        let target = args.callback_address.to_tcp().and_then(|mut named| {
            if named.ip().to_canonical() != peer.ip().to_canonical() {
                return anywhere.then_some(named);
            }
            // The peer's has the scope that a link-local address needs.
            let port = std::mem::replace(&mut named, peer).port();
            named.set_port(port);
            Some(named)
        });
        Self {
            client,
            program: args.callback_program,
            ident: args.callback_ident,
            target,
            netid: args.callback_address.netid.0.into(),
            address: args.callback_address.address.0.into(),
            works: AtomicBool::new(false),
            probing: AtomicBool::new(false),
            told: AtomicBool::new(false),
            distrusted: AtomicBool::new(false),
        }
    }

    pub fn address(&self) -> NetAddress<'_> {
        NetAddress { netid: Bounded(&self.netid), address: Bounded(&self.address) }
    }

    /// Whether a CB_NULL is due. If so, the caller owes a [`Self::note_outcome`].
    pub fn begin_probe(&self) -> bool {
        self.target.is_some() && !self.works() && !self.probing.swap(true, AcqRel)
    }

    /// Notes whether a call got a proper answer, whatever its status.
    pub fn note_outcome(&self, answered: bool) {
        self.works.store(answered, Release);
        self.probing.store(false, Release);
        if answered {
            self.told.store(false, Release);
        }
    }

    pub(super) fn works(&self) -> bool {
        self.works.load(Acquire)
    }

    /// Whether it is known, for now, not to work.
    pub(super) fn is_down(&self) -> bool {
        !self.works() && (self.told.load(Acquire) || !self.probing.load(Acquire))
    }

    /// Returns whether this is the first time since it last worked.
    pub(super) fn tell_down(&self) -> bool {
        !self.told.swap(true, AcqRel)
    }

    pub(super) fn distrust(&self) {
        self.distrusted.store(true, Release);
    }

    pub(super) fn allows_delegation(&self) -> bool {
        self.works() && !self.distrusted.load(Acquire)
    }
}
