//! The table under a clock that the tests set.

#[cfg(not(crossbeam_loom))]
mod clients;
#[cfg(not(crossbeam_loom))]
mod delegations;
#[cfg(not(crossbeam_loom))]
mod lifetimes;
#[cfg(not(crossbeam_loom))]
mod model;
#[cfg(not(crossbeam_loom))]
mod moves;
#[cfg(crossbeam_loom)]
mod races;
#[cfg(not(crossbeam_loom))]
mod recovery;

use super::*;
use crate::proto::{ClientTicket, NetAddress, OwnerName, SetClientIdArgs, StateId, Status, share};
use crate::xdr::Bounded;

const LEASE: u64 = 90_000;
const UID: u32 = 1000;

/// The result of a future that has nothing to wait for.
#[cfg(not(crossbeam_loom))]
pub(super) fn ready<F: Future>(future: F) -> F::Output {
    let mut cx = std::task::Context::from_waker(std::task::Waker::noop());
    let std::task::Poll::Ready(output) = std::pin::pin!(future).poll(&mut cx) else {
        panic!("it waits")
    };
    output
}
#[cfg(crossbeam_loom)]
use loom::future::block_on as ready;

fn at(now: u64) -> Actor {
    let peer = ([192, 0, 2, 9], 700).into();
    Actor {
        shard: 0,
        principal: Principal::Uid(UID),
        peer,
        reached: [192, 0, 2, 1].into(),
        over_rdma: false,
        is_signed: false,
        connection: 0,
        now: Millis(now),
    }
}

fn both() -> Share {
    Share::new(share::BOTH, share::NONE).unwrap()
}

fn alone() -> Share {
    Share::new(share::BOTH, share::BOTH).unwrap()
}

fn exclusive(offset: u64, length: u64) -> LockRequest {
    LockRequest { range: Range::new(offset, length).unwrap(), mode: LockMode::Exclusive }
}

fn owner(client: ClientId, name: &str) -> OwnerName<'_> {
    OwnerName { client, name: Bounded(name.as_bytes()) }
}

fn status_of(error: LockError) -> Status {
    match error {
        LockError::Denied(_) => Status::Denied,
        LockError::Failed(status) => status,
    }
}

/// Makes the table's calls in the order that the operations do.
struct Fixture {
    table: Table,
    volume: Arc<Volume>,
}

impl Fixture {
    const SETTINGS: Settings = Settings {
        issuer: Issuer(7),
        server: [0; 16],
        secret: [3; 16],
        lease_millis: LEASE,
        shards: 2,
        max_clients: 64,
        max_bytes: 1 << 20,
        max_delegations: 16,
        call_back_anywhere: false,
    };

    fn new() -> Self {
        Self::with(Self::SETTINGS)
    }

    fn with(settings: Settings) -> Self {
        Self { table: Table::new(settings), volume: Arc::default() }
    }

    fn file<'a>(&'a self, name: &'a str) -> FileRef<'a> {
        FileRef { volume: &self.volume, object: name.as_bytes() }
    }

    fn offer(&self, actor: Actor, name: &str, boot: u8) -> Result<ClientTicket, SetClientIdError> {
        let args = SetClientIdArgs {
            verifier: [boot; 8],
            name: Bounded(name.as_bytes()),
            callback_program: 0,
            callback_address: NetAddress {
                netid: Bounded(b"tcp"),
                address: Bounded(b"192.0.2.9.3.4"),
            },
            callback_ident: 0,
        };
        self.table.set_client_id(actor, &args)
    }

    fn client(&self, now: u64, name: &str, boot: u8) -> ClientId {
        let ticket = self.offer(at(now), name, boot).unwrap();
        self.table.confirm_client(at(now), ticket).unwrap();
        ticket.client
    }

    fn open(
        &self,
        now: u64,
        owner: OwnerName<'_>,
        file: &str,
        share: Share,
    ) -> Result<StateId, Status> {
        let mut claim = ready(self.table.claim_owner(OwnerKind::Open, owner, Millis(now)))?;
        let reservation = self.table.reserve(at(now), &mut claim, self.file(file), share, false)?;
        claim.gate().confirm();
        Ok(self.table.finish_open(at(now), reservation, UID).stateid)
    }

    /// One whose CB_NULL has been answered.
    fn reachable_client(&self, now: u64, name: &str) -> ClientId {
        let client = self.client(now, name, 1);
        self.table.callback_of(client).unwrap().note_outcome(true);
        client
    }

    fn opener(&self, now: u64, client: ClientId) -> OwnerClaim {
        ready(self.table.claim_owner(OwnerKind::Open, owner(client, "o"), Millis(now))).unwrap()
    }

    /// To a client whose owner "o" has the file open.
    fn delegate(
        &self,
        now: u64,
        client: ClientId,
        file: &str,
        access: Access,
    ) -> Option<(Arc<Holding>, StateId)> {
        let (opener, file) = (self.opener(now, client), self.file(file));
        self.table.should_delegate(opener.gate(), file, access, Millis(now)).then_some(())?;
        let proposal = Proposal { file, handle: b"handle", access, opened: (both(), UID) };
        let offer = ready(self.table.offer(at(now), opener.gate(), proposal)).unwrap();
        if !self.table.place(&offer, false, Millis(now)) {
            self.table.retract(offer);
            return None;
        }
        let stateid = self.table.delegate(&offer.holding);
        Some((offer.suspend(), stateid))
    }

    fn claim(
        &self,
        now: u64,
        kind: OwnerKind,
        stateid: StateId,
    ) -> Result<(Arc<Holding>, OwnerClaim), Status> {
        let (holding, claim) = ready(self.table.claim_holding(None, stateid, kind, Millis(now)))?;
        holding.check(FileRef { volume: &self.volume, object: &holding.object }, stateid)?;
        Ok((holding, claim))
    }

    fn close(&self, now: u64, open: StateId) -> Result<StateId, Status> {
        let (open, mut claim) = self.claim(now, OwnerKind::Open, open)?;
        Ok(self.table.close(&mut claim, &open))
    }

    fn first_lock(
        &self,
        now: u64,
        open: StateId,
        name: &str,
        request: LockRequest,
    ) -> Result<StateId, LockError> {
        let (open, _open_claim) = self.claim(now, OwnerKind::Open, open)?;
        let owner = owner(open.owner.client.id, name);
        let mut claim = ready(self.table.claim_owner(OwnerKind::Lock, owner, Millis(now)))?;
        self.table.first_lock(at(now), &mut claim, &open, request)
    }

    fn lock(&self, now: u64, stateid: StateId, request: LockRequest) -> Result<StateId, LockError> {
        let (lock_state, mut claim) = self.claim(now, OwnerKind::Lock, stateid)?;
        self.table.lock(&mut claim, &lock_state, request, Millis(now))
    }

    fn unlock(&self, now: u64, stateid: StateId, range: Range) -> Result<StateId, Status> {
        let (lock_state, mut claim) = self.claim(now, OwnerKind::Lock, stateid)?;
        self.table.unlock(&mut claim, &lock_state, range)
    }

    fn write(&self, now: u64, file: &str, stateid: StateId) -> Result<Grant, Status> {
        self.table.check_io(None, self.file(file), stateid, Access::Write, UID, Millis(now))
    }

    fn assert_drains(&self) {
        self.table.assert_drains(&self.volume, || {});
    }
}
