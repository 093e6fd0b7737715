//! Where a client takes callbacks, and whether they get through (RFC 7530 §10.2, §10.4.6; RFC 5661
//! §2.10.3.1).

use std::any::Any;
use std::net::SocketAddr;
use std::sync::Arc;

use super::Principal;
use super::clients::Client;
use super::sync::Gate;
use super::sync::atomic::AtomicBool;
use super::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use crate::proto::{ChannelLimits, ClientId, NetAddress, SessionId, SetClientIdArgs};
use crate::xdr::Bounded;

/// A client's own connection, as a way to call it.
pub(crate) trait Link: Any + Send + Sync {
    fn is_open(&self) -> bool;
}

/// As whom a session's callbacks are made.
#[derive(Clone)]
pub(crate) struct Caller {
    pub program: u32,
    /// Encoded. `None` if the client takes none that the server can give.
    pub credential: Option<Arc<[u8]>>,
}

/// The one slot of a session's back channel that is used.
pub(crate) struct BackSlot {
    pub minor_version: u32,
    pub limits: ChannelLimits,
    /// The two sides no longer agree on its sequence id.
    pub is_faulty: AtomicBool,
    /// The last sequence id that is known to be used, and whether the next may be too.
    pub sequence: Arc<Gate<(), (u32, bool)>>,
}

impl BackSlot {
    pub(super) fn new(minor_version: u32, limits: ChannelLimits) -> Arc<Self> {
        Arc::new(Self {
            minor_version,
            limits,
            is_faulty: AtomicBool::new(false),
            sequence: Gate::new((), (0, false)),
        })
    }
}

/// A connection that is bound to a session's back channel.
pub(crate) struct Channel {
    pub session: SessionId,
    pub link: Arc<dyn Link>,
    pub caller: Caller,
    pub slot: Arc<BackSlot>,
}

impl std::fmt::Debug for Channel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.session.fmt(f)
    }
}

/// What one SETCLIENTID said, or one binding of a connection. The next one starts afresh.
#[derive(Debug)]
pub(crate) struct Callback {
    pub client: ClientId,
    pub program: u32,
    pub ident: u32,
    /// `None` if the address is none that the server will call.
    pub target: Option<SocketAddr>,
    pub channel: Option<Channel>,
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
            program: args.callback_program,
            ident: args.callback_ident,
            target,
            netid: args.callback_address.netid.0.into(),
            address: args.callback_address.address.0.into(),
            ..Self::none(client)
        }
    }

    pub(super) fn none(client: ClientId) -> Self {
        let (program, ident, target, channel, netid, address) = Default::default();
        let [works, probing, told, distrusted] = [false; 4].map(AtomicBool::new);
        Self {
            client,
            program,
            ident,
            target,
            channel,
            netid,
            address,
            works,
            probing,
            told,
            distrusted,
        }
    }

    /// It is taken to work, since the client has just used it.
    pub(super) fn over(client: &Client, channel: Channel) -> Self {
        let limits = channel.slot.limits;
        // A recall that is not under Kerberos could be forged or dropped.
        let can_recall = channel.caller.credential.is_some()
            && limits.slots > 0
            && limits.operations > 1
            && !matches!(client.principal, Principal::Kerberos(_));
        let (works, distrusted) = (AtomicBool::new(true), AtomicBool::new(!can_recall));
        Self { channel: Some(channel), works, distrusted, ..Self::none(client.id) }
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
        self.works.load(Acquire) && self.channel.as_ref().is_none_or(|it| it.link.is_open())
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
