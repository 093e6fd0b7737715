//! Recovery records and the grace period, over restarts in virtual time (RFC 7530 §9.6).

use super::super::recovery::IDLE_MEMBER_MILLIS;
use super::*;

/// One boot of a server, with its disk.
pub(super) struct Boot {
    pub fx: Fixture,
    registrar: Registrar,
    pub disk: Vec<ClientRecord>,
    disk_error: Option<Status>,
    commits: usize,
}

impl Boot {
    /// Each starts at time 0.
    pub fn new(disk: Vec<ClientRecord>, lease_millis: u64) -> Self {
        let (volume, registrar) = Volume::recovering(disk.clone(), lease_millis, Millis(0));
        let fx =
            Fixture { table: Table::new(Settings { lease_millis, ..Fixture::SETTINGS }), volume };
        Self { fx, registrar, disk, disk_error: None, commits: 0 }
    }

    pub fn crash(&self) -> Self {
        Self::new(self.disk.clone(), LEASE)
    }

    fn settle_as(&mut self, now: u64, stopping: bool) {
        self.registrar.settle(Millis(now), stopping, |changes| {
            self.disk_error.map_or(Ok(()), Err)?;
            self.commits += 1;
            for change in changes {
                let (RecordChange::Write(ClientRecord { name, .. }) | RecordChange::Remove(name)) =
                    change;
                self.disk.retain(|record| record.name != *name);
                if let RecordChange::Write(record) = change {
                    self.disk.push(record.clone());
                }
            }
            Ok(())
        });
    }

    pub fn settle(&mut self, now: u64) {
        self.settle_as(now, false);
    }

    fn enrol(&self, now: u64, client: ClientId) -> Result<(), Status> {
        self.fx.volume.enrol(self.fx.opener(now, client).gate())
    }

    /// A client that is on record and has "f" open.
    pub fn holder(&mut self, now: u64, name: &str, share: Share) -> (ClientId, StateId) {
        let client = self.fx.client(now, name, 1);
        assert_eq!(self.enrol(now, client), Err(Status::Delay));
        self.settle(now);
        assert_eq!(self.enrol(now, client), Ok(()));
        (client, self.fx.open(now, owner(client, "o"), "f", share).unwrap())
    }

    pub fn may_reclaim(&self, now: u64, name: &str, delegation: bool) -> Result<(), Status> {
        let client = self.fx.client(now, name, 1);
        let opener = self.fx.opener(now, client);
        self.fx.volume.begin_reclaim(opener.gate(), delegation, Millis(now)).map(drop)
    }
}

#[test]
fn clients_that_come_together_share_a_commit_and_get_nothing_before_it() {
    let mut boot = Boot::new(vec![], LEASE);
    assert_eq!(boot.fx.volume.check_grace_is_over(), Ok(()));
    let clients = ["a", "b", "c"].map(|name| boot.fx.client(0, name, 1));
    assert_eq!(clients.map(|client| boot.enrol(0, client)), [Err(Status::Delay); 3]);
    boot.disk_error = Some(Status::NoSpc);
    boot.settle(0);
    assert_eq!(clients.map(|client| boot.enrol(0, client)), [Err(Status::NoSpc); 3]);
    boot.disk_error = None;
    boot.settle(1);
    boot.settle(2);
    assert_eq!(clients.map(|client| boot.enrol(2, client)), [Ok(()); 3]);
    assert_eq!((boot.commits, boot.disk.len()), (1, 3));
}

#[test]
fn the_grace_period_lasts_the_longer_of_the_old_and_the_new_lease() {
    for (old, new) in [(2 * LEASE, LEASE), (LEASE, 2 * LEASE)] {
        let mut first = Boot::new(vec![], old);
        first.holder(0, "a", both());
        let mut boot = Boot::new(first.disk, new);
        boot.settle(2 * LEASE);
        assert_eq!(boot.may_reclaim(2 * LEASE, "a", true), Ok(()));
        assert_eq!(boot.may_reclaim(2 * LEASE, "b", false), Err(Status::ReclaimBad));
        assert_eq!(boot.fx.write(2 * LEASE, "f", StateId::ANONYMOUS), Err(Status::Grace));
        assert_eq!(boot.may_reclaim(2 * LEASE + 1, "a", false), Err(Status::NoGrace));
        boot.settle(2 * LEASE + 1);
        assert_eq!(boot.fx.write(2 * LEASE + 1, "f", StateId::ANONYMOUS), Ok(Grant::Special));
    }
}

#[test]
fn another_principal_cannot_reclaim_under_a_clients_name() {
    let mut first = Boot::new(vec![], LEASE);
    first.holder(0, "a", both());
    first.disk[0].principal = Principal::Uid(UID + 1);
    assert_eq!(first.crash().may_reclaim(0, "a", false), Err(Status::ReclaimBad));
}

#[test]
fn a_client_that_holds_nothing_goes_off_the_record_after_a_while_or_at_a_stop() {
    for stopping in [false, true] {
        let mut boot = Boot::new(vec![], LEASE);
        let (client, open) = boot.holder(0, "a", both());
        boot.settle_as(10 * IDLE_MEMBER_MILLIS, stopping);
        assert_eq!(boot.disk.len(), 1);
        let now = 11 * IDLE_MEMBER_MILLIS;
        boot.fx.close(now, open).unwrap();
        (0..2).for_each(|_| boot.settle(now));
        boot.settle(now + IDLE_MEMBER_MILLIS - 1);
        assert_eq!(boot.disk.len(), 1);
        boot.settle_as(now + IDLE_MEMBER_MILLIS - u64::from(stopping), stopping);
        assert_eq!(boot.crash().fx.volume.check_grace_is_over(), Ok(()));
        assert_eq!(boot.enrol(now + IDLE_MEMBER_MILLIS, client), Err(Status::Delay));
    }
}

/// §9.6.3.4.1.
#[test]
fn expired_state_gives_way_only_once_it_can_no_longer_be_reclaimed() {
    let mut boot = Boot::new(vec![], LEASE);
    boot.holder(0, "a", alone());
    let (now, b) = (LEASE + 1, boot.fx.client(LEASE + 1, "b", 1));
    boot.disk_error = Some(Status::Io);
    for now in [now, now, 10 * LEASE] {
        assert_eq!(boot.fx.open(now, owner(b, "o"), "f", both()), Err(Status::Delay));
        boot.settle(now);
        boot.fx.table.sweep(Millis(now), drop);
    }
    assert_eq!(boot.crash().may_reclaim(0, "a", false), Ok(()));
    boot.disk_error = None;
    boot.holder(10 * LEASE, "b", both());
    assert_eq!(boot.crash().may_reclaim(0, "a", false), Err(Status::ReclaimBad));
}

/// §9.6.3.4.2.
#[test]
fn a_client_that_missed_a_grace_period_gets_no_second_one() {
    let mut first = Boot::new(vec![], LEASE);
    for name in ["absent", "back", "idle"] {
        first.holder(0, name, both());
    }
    let mut second = first.crash();
    let idle = second.fx.client(LEASE, "idle", 1);
    assert_eq!(second.enrol(LEASE, idle), Err(Status::Delay));
    second.holder(LEASE, "back", both());
    assert_eq!(second.crash().may_reclaim(0, "absent", false), Ok(()), "that one was cut short");
    second.disk_error = Some(Status::Io);
    second.settle(LEASE + 1);
    assert_eq!(second.fx.volume.check_grace_is_over(), Err(Status::Grace));
    second.disk_error = None;
    second.settle(LEASE + 2);
    assert_eq!(second.fx.volume.check_grace_is_over(), Ok(()));
    let third = second.crash();
    assert_eq!(
        ["absent", "back", "idle"].map(|name| third.may_reclaim(0, name, false)),
        [Err(Status::ReclaimBad), Ok(()), Err(Status::ReclaimBad)]
    );
}

#[test]
fn a_rebooted_clients_old_incarnation_does_not_take_the_new_record_along() {
    let mut boot = Boot::new(vec![], LEASE);
    boot.holder(0, "a", both());
    let reborn = boot.fx.client(1, "a", 2);
    assert_eq!(boot.enrol(1, reborn), Err(Status::Delay));
    (0..2).for_each(|_| boot.settle(1));
    assert_eq!((boot.enrol(1, reborn), boot.disk.len()), (Ok(()), 1));
}

#[test]
fn the_grace_period_waits_for_a_reclaim_that_has_begun() {
    let mut first = Boot::new(vec![], LEASE);
    first.holder(0, "a", both());
    let mut boot = first.crash();
    let (volume, client) = (boot.fx.volume.clone(), boot.fx.client(LEASE, "a", 1));
    let reclaim = volume.begin_reclaim(boot.fx.opener(LEASE, client).gate(), false, Millis(LEASE));
    boot.settle(LEASE + 1);
    assert_eq!((volume.check_grace_is_over(), boot.disk.len()), (Err(Status::Grace), 1));
    assert_eq!(boot.may_reclaim(LEASE, "a", false), Err(Status::NoGrace), "on a slow core");
    drop(reclaim.unwrap());
    boot.settle(LEASE + 1);
    assert_eq!((volume.check_grace_is_over(), boot.disk.len()), (Ok(()), 0));
}

#[test]
fn on_a_full_disk_reclaims_go_on_and_an_idle_client_is_told_why_it_cannot() {
    let mut first = Boot::new(vec![], LEASE);
    first.holder(0, "a", both());
    let mut boot = first.crash();
    boot.disk_error = Some(Status::NoSpc);
    let (client, open) = boot.holder(0, "a", both());
    boot.fx.close(LEASE, open).unwrap();
    for now in [LEASE + 1, LEASE + 2, LEASE + 3, LEASE + 3 + IDLE_MEMBER_MILLIS] {
        boot.settle(now);
    }
    assert_eq!(boot.enrol(2 * LEASE, client), Err(Status::NoSpc));
}

#[test]
fn a_record_that_took_long_to_write_is_kept_for_the_open_that_waits_for_it() {
    let mut boot = Boot::new(vec![], LEASE);
    let client = boot.fx.client(0, "a", 1);
    assert_eq!(boot.enrol(0, client), Err(Status::Delay));
    boot.settle(0);
    boot.settle(2 * IDLE_MEMBER_MILLIS);
    assert_eq!(boot.enrol(2 * IDLE_MEMBER_MILLIS, client), Ok(()));
}
