//! What other operations do about delegations: wait for their return, or ask their holder.

use std::time::{Duration, Instant};

use super::context::Compound;
use crate::backend::{Attributes, Caller, Changes, Context, Kind, SetTime};
use crate::namespace::Node;
use crate::proto::{Attr, Bitmap, CloseArgs, Op, SetAttrArgs, StateId, Status, WriteArgs};
use crate::state::{Access, Intruder, Intrusion, Millis};

/// How long a request waits for a delegation to come back before it gets NFS4ERR_DELAY.
pub(super) const HOLD: Duration = Duration::from_millis(500);
/// How long it waits for a recovery record, which takes no other client.
pub(super) const RECORD_HOLD: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_micros(250);
const LONGEST_PAUSE: Duration = Duration::from_millis(16);

/// The attributes that the holder of a write delegation may have changed (RFC 7530 §10.4).
const DELEGATED: Bitmap =
    Bitmap::of(&[Attr::Change, Attr::Size, Attr::TimeModify, Attr::TimeMetadata]);

/// The pauses of a request that has to wait.
pub(super) struct Backoff {
    limit: Duration,
    waited: Duration,
    next: Duration,
}

impl Backoff {
    pub fn up_to(limit: Duration) -> Self {
        Self { limit, waited: Duration::ZERO, next: FIRST_PAUSE }
    }

    pub fn now(&self, cx: &Compound<'_>) -> Millis {
        Millis(cx.now.0 + self.waited.as_millis() as u64)
    }

    pub fn may_pause(&self, cx: &Compound<'_>) -> bool {
        self.waited < self.limit && cx.is_patient()
    }

    pub async fn pause(&mut self, cx: &Compound<'_>) {
        // Whatever it waits for may need a record to be written or removed.
        cx.shared().registrar.ring();
        let began = Instant::now();
        cx.core().sleep(self.next).await;
        (self.waited, self.next) =
            (self.waited + began.elapsed(), LONGEST_PAUSE.min(2 * self.next));
    }
}

impl<'c> Compound<'c> {
    /// Tries `attempt` again, for up to `limit`, while it finds that it has to wait.
    pub async fn patiently<T, E: PartialEq<Status>>(
        &self,
        limit: Duration,
        mut attempt: impl FnMut(Millis) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut backoff = Backoff::up_to(limit);
        loop {
            match attempt(backoff.now(self)) {
                Err(error) if error == Status::Delay && backoff.may_pause(self) => {}
                outcome => return outcome,
            }
            backoff.pause(self).await;
        }
    }

    /// This request, where it gives a file another name. RFC 5661 §18.9.4 and §18.26.4 spare the
    /// sender's own delegation, and RFC 7530 §10.4.4 does not.
    pub fn as_namer(&self) -> Intruder<'static> {
        match self.session() {
            Some(_) => self.as_intruder(Access::Write),
            None => Intruder::against_all(self.actor()),
        }
    }

    /// This request, where its operation names no client. Another of the COMPOUND's may: Linux
    /// asks for attributes on its way to DELEGRETURN, on whichever connection it has by then.
    pub fn as_intruder(&self, access: Access) -> Intruder<'static> {
        if let Some(session) = self.session() {
            return Intruder::without_open(self.actor(), Some(session.client()), access);
        }
        let named = self.operations.clone().find_map(|op| match op {
            Op::Open(args) => Some(args.owner.client),
            Op::DelegReturn(stateid)
            | Op::Close(CloseArgs { stateid, .. })
            | Op::Write(WriteArgs { stateid, .. })
            | Op::SetAttr(SetAttrArgs { stateid, .. }) => self.table().client_of(stateid, self.now),
            _ => None,
        });
        Intruder::without_open(self.actor(), named, access)
    }

    /// Recalls what stands in the way; NFS4ERR_DELAY until it is back (RFC 7530 §10.4.4).
    pub fn clear_way(
        &self,
        file: &Node<'_>,
        intruder: Intruder<'_>,
        now: Millis,
    ) -> Result<(), Status> {
        self.table()
            .clear_way(file.file_ref(), intruder, now, |held| self.shared().post.recall(held))
    }

    /// Waits until no delegation of `object` is in the way, and keeps new ones off meanwhile.
    pub async fn intrude(
        &self,
        object: &Node<'c>,
        intruder: Intruder<'_>,
    ) -> Result<Option<Intrusion<'c>>, Status> {
        if object.kind != Kind::File {
            return Ok(None);
        }
        // It may be delegated, and not reclaimed yet.
        object.export.volume.check_grace_is_over()?;
        let intrusion = object.export.volume.intrude(object.id.as_bytes());
        self.patiently(HOLD, |now| self.clear_way(object, intruder, now)).await?;
        Ok(Some(intrusion))
    }

    /// The same for an operation that may not give NFS4ERR_GRACE.
    pub async fn intrude_or_delay(
        &self,
        object: &Node<'c>,
        intruder: Intruder<'_>,
    ) -> Result<Option<Intrusion<'c>>, Status> {
        let intrusion = self.intrude(object, intruder).await;
        intrusion.map_err(|status| if status == Status::Grace { Status::Delay } else { status })
    }

    /// The same for what is called `name` in `dir`, which is about to lose that name.
    pub async fn intrude_on_name(
        &self,
        dir: &Node<'c>,
        name: &[u8],
        intruder: Intruder<'_>,
    ) -> Result<Option<Intrusion<'c>>, Status> {
        match self.storage(dir).lookup(&dir.id, name).await {
            Ok(object) => self.intrude(&dir.beside(object), intruder).await,
            Err(Status::Delay) => Err(Status::Delay),
            // The operation itself will say what is wrong.
            _ => Ok(None),
        }
    }

    /// An object's attributes, with what the holder of a write delegation has not sent yet.
    pub async fn attributes_for_client(
        &self,
        node: &Node<'c>,
        wanted: Bitmap,
    ) -> Result<Attributes, Status> {
        if node.is_absent {
            return Ok(Attributes::new(node.kind, 0));
        }
        if self.must_ask_holder(node, wanted) {
            return Box::pin(self.ask_holder(node, self.as_intruder(Access::Read))).await;
        }
        self.storage(node).attributes(&node.id).await
    }

    #[inline]
    pub fn must_ask_holder(&self, node: &Node<'_>, wanted: Bitmap) -> bool {
        let reader = || Intruder::without_open(self.actor(), None, Access::Read);
        node.kind == Kind::File
            && wanted.intersects(DELEGATED)
            && node.export.volume.has_write_delegations()
            && !self.table().in_the_way(node.file_ref(), reader()).is_empty()
    }

    /// RFC 7530 §10.4.3.
    async fn ask_holder(
        &self,
        file: &Node<'c>,
        reader: Intruder<'_>,
    ) -> Result<Attributes, Status> {
        let storage = self.storage(file);
        let delegations = self.table().in_the_way(file.file_ref(), reader);
        // A holder that has rebooted has no newer attributes to give, whatever it may claim later.
        let asked = delegations.iter().find(|held| !held.is_of_earlier_boot());
        let Some((held, delegation)) = asked.and_then(|held| Some((held, held.delegation()?)))
        else {
            return storage.attributes(&file.id).await;
        };
        let generation = delegation.times_generation();
        let slot = self.shared().post.ask(held.clone());
        let view = self.patiently(HOLD, |_| slot.get().copied().ok_or(Status::Delay)).await;
        let Ok(Some(view)) = view else {
            // §16.7.5: without an answer, the delegation has to come back first.
            self.patiently(HOLD, |now| self.clear_way(file, reader, now)).await?;
            return storage.attributes(&file.id).await;
        };
        let stored = storage.attributes(&file.id).await?;
        // Each answer counts by itself. Once the holder has sent its changes, the times on the storage
        // are the true ones, and it may have set them.
        // One more than the base is how a holder reports changes, even if the storage has come to that.
        let base = delegation.base_change();
        // A reclaimed delegation has no base: its holder keeps the one from before the restart, and is
        // sending its changes anyway.
        let is_known = (base == 0 || [base, stored.change].contains(&view.change))
            && view.change != base.wrapping_add(1);
        if is_known && view.size == stored.size {
            return Ok(stored);
        }
        #[cfg(test)]
        if crate::state::planted::Fault::HolderStaysModified.is_planted() {
            delegation.set_base_change(u64::MAX);
        }
        let Some(_times) = delegation.claim_times(generation).await else {
            return storage.attributes(&file.id).await;
        };
        // The file itself gets the new time and change, so that neither can ever go back.
        let touch = Changes { modified: Some(SetTime::Now), ..Changes::default() };
        let owner = Caller::new(stored.uid, stored.gid, &[]);
        storage
            .change(&file.id, |backend, cx| {
                backend.set_attributes(&Context { caller: owner, ..*cx }, &file.id, &touch)
            })
            .await?;
        Ok(Attributes { size: view.size, ..storage.attributes(&file.id).await? })
    }
}

/// RFC 7530 §16.6.
pub(super) async fn give_back(cx: &Compound<'_>, stateid: StateId) -> Result<(), Status> {
    let file = cx.current()?;
    cx.table().return_delegation(cx.session(), file.file_ref(), stateid, cx.now).await
}
