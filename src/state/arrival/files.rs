//! What is held on the files of an export that arrives.

use std::sync::Arc;

use foldhash::HashSet;
use xxhash_rust::xxh3::xxh3_64;

use super::{Arrival, ArrivalError, Result};
use crate::proto::{StateId, Status};
use crate::state::budget::LOCK_BYTES;
use crate::state::delegations::Delegation;
use crate::state::file::FileState;
use crate::state::holding::{Kind, OpenModes};
use crate::state::image::*;
use crate::state::share::ShareSet;
use crate::state::sync::atomic::Ordering::Relaxed;
use crate::state::{Access, Holding, LockMode, OwnerClaim, OwnerKind, Range};
use crate::xdr::{Decoder, Malformed};

fn modes_of(grant: &GrantImage) -> Result<OpenModes> {
    let shares = u16::try_from(grant.shares).ok().filter(|&shares| shares != 0);
    Ok(OpenModes::with_users([grant.reader, grant.writer], ShareSet(shares.ok_or(Malformed)?)))
}

impl Arrival<'_> {
    pub(super) fn add_holding(
        &self,
        claim: &mut OwnerClaim,
        stateid: StateId,
        object: &Arc<[u8]>,
        kind: Kind,
    ) -> Result<Arc<Holding>> {
        let table = self.table;
        let client = claim.gate().client.clone();
        let conflict = || ArrivalError::StateIdConflict(client.name.clone());
        if stateid.is_reserved()
            || table.settings.slot_of(&stateid.other).is_some_and(|it| !table.holdings.is_spent(it))
        {
            return Err(conflict());
        }
        table.check_room(claim.gate()).map_err(|_| ArrivalError::Full)?;
        let place = (&self.volume, object.clone());
        table.add_holding_as(Some(stateid), 0, claim, place, kind).map_err(|status| match status {
            Status::Resource => ArrivalError::Full,
            _ => conflict(),
        })
    }

    /// Puts a new holding on its file, or frees it.
    fn place(
        &self,
        claim: &mut OwnerClaim,
        holding: &Arc<Holding>,
        change: impl FnMut(&mut FileState) -> Result<usize>,
    ) -> Result<usize> {
        let placed = self.volume.files.update(&holding.object, change);
        placed.inspect_err(|_| self.table.withdraw_holding(claim, holding))
    }

    pub(super) fn take_file(&mut self, image: &FileImage<'_>) -> Result<()> {
        let object: Arc<[u8]> = image.object.0.into();
        let mut unchanged = HashSet::default();
        if let Some(file) = self.volume.files.read(&object, FileState::clone) {
            let wanted: HashSet<_> = image.opens.iter().map(xxh3_64).collect();
            for held in file.opens().chain(file.delegations()) {
                let other = self.table.stateid_of(held).other;
                match self.opens.get(&other).filter(|hash| wanted.contains(hash)) {
                    Some(&hash) => drop(unchanged.insert(hash)),
                    None => {
                        self.opens.remove(&other);
                        // An owner that is retired has freed it.
                        if let Ok(mut claim) = Self::claim(&held.owner) {
                            self.table.drop_holding(&mut claim, held);
                        }
                    }
                }
            }
        }
        for (bytes, hash) in image.opens.iter().map(|bytes| (bytes, xxh3_64(bytes))) {
            if !unchanged.contains(&hash) {
                let open: OpenImage<'_> = Decoder::new(bytes).get()?;
                self.take_open(&object, &open)?;
                self.opens.insert(open.grant.stateid.other, hash);
            }
        }
        image
            .delegations
            .iter()
            .try_for_each(|delegation| self.take_delegation(&object, &delegation))
    }

    fn take_open(&self, object: &Arc<[u8]>, image: &OpenImage<'_>) -> Result<()> {
        let Some(mut claim) = self.claim_number(image.grant.owner, OwnerKind::Open)? else {
            return Ok(());
        };
        let modes = modes_of(&image.grant)?;
        let share = modes.shares().total();
        let open = self.add_holding(&mut claim, image.grant.stateid, object, Kind::Open(modes))?;
        self.place(&mut claim, &open, |file| match file.open_of(open.owner.id) {
            Some(_) => Err(ArrivalError::Damaged),
            None => {
                file.set_open(&open, share);
                Ok(0)
            }
        })?;
        open.owner.client.open_count.fetch_add(1, Relaxed);
        image.lock_states.iter().try_for_each(|lock_state| self.take_locks(&open, &lock_state))
    }

    fn take_locks(&self, open: &Arc<Holding>, image: &LockStateImage<'_>) -> Result<()> {
        let Some(mut claim) = self.claim_number(image.owner, OwnerKind::Lock)? else {
            return Ok(());
        };
        let client = &open.owner.client;
        if !Arc::ptr_eq(&claim.gate().client, client) {
            return Err(ArrivalError::Damaged);
        }
        let kind = Kind::Lock { open: open.clone() };
        let lock_state = self.add_holding(&mut claim, image.stateid, &open.object, kind)?;
        let added = self.place(&mut claim, &lock_state, |file| {
            let holder =
                lock_state.holder().filter(|holder| !file.lock_states.contains_key(holder));
            let (holder, before) = (holder.ok_or(Malformed)?, file.locks.len());
            file.lock_states.insert_mut(holder, lock_state.clone());
            for lock in image.locks.iter() {
                let mode = if lock.exclusive { LockMode::Exclusive } else { LockMode::Shared };
                file.locks.set(
                    holder,
                    Range::from_to(lock.first, lock.last).ok_or(Malformed)?,
                    Some(mode),
                );
            }
            Ok(file.locks.len() - before)
        })?;
        self.table.budget.charge(&client.account, added * LOCK_BYTES);
        client.lock_count.fetch_add(added, Relaxed);
        Ok(())
    }

    fn take_delegation(&mut self, object: &Arc<[u8]>, image: &DelegationImage<'_>) -> Result<()> {
        let Some(mut claim) = self.claim_number(image.grant.owner, OwnerKind::Delegation)? else {
            return Ok(());
        };
        let access = if image.writes { Access::Write } else { Access::Read };
        let delegation = Delegation::new(access, modes_of(&image.grant)?, image.handle.0, u64::MAX);
        delegation.set_base_change(image.base_change);
        let kind = Kind::Delegation(Box::new(delegation));
        let held = self.add_holding(&mut claim, image.grant.stateid, object, kind)?;
        self.place(&mut claim, &held, |file| {
            if file.delegations().any(|other| other.owner.id == held.owner.id) {
                return Err(ArrivalError::Damaged);
            }
            file.add_delegation(&held);
            Ok(0)
        })?;
        self.table.count_delegation(&held, |count| count.fetch_add(1, Relaxed));
        self.recalled.extend(image.recalled.then_some(held));
        Ok(())
    }
}
