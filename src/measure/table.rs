//! The state table alone.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::introduction;
use crate::proto::{ClientId, OwnerName, StateId, share};
use crate::state::{
    Access, Actor, FileRef, Issuer, LockMode, LockRequest, Millis, OwnerClaim, OwnerKind,
    Principal, Range, Settings, Share, Table, Volume, pinned,
};
use crate::xdr::Bounded;

const UID: u32 = 1000;
const NOW: Millis = Millis(1);

fn at_once<F: Future>(future: F) -> F::Output {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("no two workers share an owner"),
    }
}

pub struct StateTable {
    table: Table,
    volume: Arc<Volume>,
}

impl StateTable {
    pub fn new(shards: usize) -> Self {
        let table = Table::new(Settings {
            issuer: Issuer(1),
            server: [0; 16],
            secret: [0; 16],
            lease_millis: 90_000,
            shards,
            max_clients: 1 << 16,
            max_bytes: 1 << 30,
            max_delegations: 0,
            call_back_anywhere: false,
        });
        Self { table, volume: Arc::default() }
    }

    /// A client on the core with this number.
    pub fn worker(&self, shard: usize) -> Worker<'_> {
        let home = std::net::Ipv4Addr::LOCALHOST;
        let (principal, peer, reached) = (Principal::Uid(UID), (home, 700).into(), home.into());
        let actor = Actor {
            shard,
            principal,
            peer,
            reached,
            over_rdma: false,
            is_signed: false,
            connection: 0,
            now: NOW,
        };
        let Ok(ticket) = self.table.set_client_id(actor, &introduction(&shard.to_string())) else {
            panic!("no room")
        };
        self.table.confirm_client(actor, ticket).expect("it is new");
        Worker { table: &self.table, volume: &self.volume, actor, client: ticket.client }
    }
}

pub struct Worker<'t> {
    table: &'t Table,
    volume: &'t Arc<Volume>,
    actor: Actor,
    client: ClientId,
}

impl Worker<'_> {
    fn claim_owner(&self, kind: OwnerKind) -> OwnerClaim {
        let name = OwnerName { client: self.client, name: Bounded(b"owner") };
        at_once(self.table.claim_owner(kind, name, NOW)).expect("its lease runs")
    }

    fn open(&self, file: FileRef<'_>) -> StateId {
        let (mut opener, both) = (
            self.claim_owner(OwnerKind::Open),
            Share::new(share::BOTH, share::NONE).expect("valid"),
        );
        let reservation = self
            .table
            .reserve(self.actor, &mut opener, file, both, false)
            .expect("nothing is denied");
        opener.gate().confirm();
        self.table.finish_open(self.actor, reservation, UID).stateid
    }

    /// Opens a file for good.
    pub fn hold(&self, object: &[u8]) {
        self.open(FileRef { volume: self.volume, object });
    }

    /// Opens a file, locks a byte of its own, checks the stateid for `reads` READs, unlocks and closes.
    pub fn use_file(&self, object: &[u8], reads: usize) {
        let (table, file) = (self.table, FileRef { volume: self.volume, object });
        let claim = |stateid: StateId, kind| {
            at_once(table.claim_holding(None, stateid, kind, NOW)).expect("it is held")
        };
        let range = Range::new(2 * self.actor.shard as u64, 1).expect("it is not empty");

        // Each step is a request, for which the server pins the epoch once at most.
        let open = pinned(|| self.open(file));
        let lock = pinned(|| {
            let (held, request) =
                (claim(open, OwnerKind::Open), LockRequest { range, mode: LockMode::Exclusive });
            table.first_lock(self.actor, &mut self.claim_owner(OwnerKind::Lock), &held.0, request)
        });
        let lock = lock.ok().expect("the byte is its own");
        for _ in 0..reads {
            pinned(|| table.check_io(None, file, lock, Access::Read, UID, NOW))
                .expect("it is held");
        }
        pinned(|| {
            let (held, mut locker) = claim(lock, OwnerKind::Lock);
            table.unlock(&mut locker, &held, range).expect("it is held");
        });
        pinned(|| {
            let (held, mut opener) = claim(open, OwnerKind::Open);
            table.close(&mut opener, &held);
        });
    }
}
