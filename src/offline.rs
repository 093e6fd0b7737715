//! The NFS program with no socket, thread or clock of its own, for the simulation and the fuzz targets.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::Arc;

use crate::Transport;
use crate::namespace::{
    Export, ExportId, Identity, Name, Namespace, Presence, Rule, Rules, STORAGE_DEADLINE, Store,
    Trunks,
};
use crate::ops::{Nfs, Shared};
use crate::proto::{self, CompoundHeader, Op};
use crate::rpc::{AuthSys, Call, Credential};
use crate::runtime::Core;
use crate::state::{Issuer, Millis, Settings, Table};
use crate::transport::{Outgoing, Peer};
use crate::xdr::{Bounded, Encoder};

pub(crate) const IDENTITY: Identity = Identity { id: ExportId(1), key: [1; 16] };

thread_local! {
    static CORE: Rc<Core> = Core::new(&[]).expect("a ring");
}

/// A COMPOUND from root, in NFSv4.2 if it starts like one.
pub(crate) fn encode_call(xid: u32, ops: &[Op<'_>]) -> Vec<u8> {
    encode_call_as(0, xid, ops)
}

/// The same from a user whose group has the same number.
pub(crate) fn encode_call_as(uid: u32, xid: u32, ops: &[Op<'_>]) -> Vec<u8> {
    let (program, version, procedure) = (proto::PROGRAM, proto::VERSION, proto::PROC_COMPOUND);
    let (mut out, credential) = (Encoder::default(), Credential::Sys(AuthSys::new(uid, uid, [])));
    Call { xid, program, version, procedure, credential }.encode(&mut out);
    out.put(&CompoundHeader {
        tag: Bounded(b""),
        minor_version: 2 * ops.first().map_or(0, |op| op.code().since()),
        count: ops.len() as u32,
    });
    ops.iter().for_each(|op| op.encode(&mut out));
    out.as_bytes().into()
}

pub(crate) fn new_table(issuer: u32, lease_millis: u64) -> Table {
    Table::new(Settings {
        issuer: Issuer(issuer),
        server: [0; 16],
        secret: u128::from(issuer).to_be_bytes(),
        lease_millis,
        shards: 1,
        max_clients: 1024,
        max_bytes: 64 << 20,
        max_delegations: 1024,
        call_back_anywhere: false,
    })
}

pub(crate) struct Offline(Rc<Nfs>);

impl Offline {
    pub fn new(table: Table) -> Self {
        let mut nfs = Nfs::new(Shared::new(table, 1), CORE.with(Rc::clone), 0);
        nfs.is_patient = false;
        Self(Rc::new(nfs))
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    /// Makes `store` the root.
    pub fn publish(&self, store: Store, presence: Presence) {
        let rule = Rule { root_squash: false, ..Rule::default() };
        let rules = Rules::new([(ipnet::Ipv4Net::default().into(), rule)]);
        let (name, locations) = (Name::default(), Vec::new());
        let export = Export {
            name,
            store,
            presence,
            rules,
            sync: true,
            delegations: true,
            storage_deadline: STORAGE_DEADLINE,
            locations,
            turnstile: None,
        };
        self.shared().namespace.replace(Namespace::new(vec![export], Trunks::default()));
    }

    /// The reply to a call from the host with this number. `None` if the connection would be closed.
    pub fn answer(&self, host: u8, now: Millis, call: Vec<u8>) -> Option<Vec<u8>> {
        let (nfs, outcome) = (self.0.clone(), Rc::new(Cell::new(None)));
        let address = |host| (Ipv4Addr::new(192, 0, 2, host), 700).into();
        let (mut peer, result) =
            (Peer::new(Transport::Tcp, address(host), address(255)), outcome.clone());
        peer.connection = host.into();
        CORE.with(|core| {
            core.spawn(async move {
                let mut reply = Outgoing::default();
                result.set(
                    nfs.answer(&peer, now, &call, &mut reply).await.ok().map(|()| reply.to_vec()),
                );
            });
            core.run();
        });
        outcome.take()
    }
}
