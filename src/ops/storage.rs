//! Calls into a back end: on the core where it can answer at once, else on a helper thread.

use super::context::Sender;
use crate::backend::{
    self, Attributes, Backend, Caller, Context, DirChange, Durability, Error, Object, ObjectId,
    OpenAccess, Rights,
};
use crate::namespace::{Export, Node, Rule};
use crate::proto::{ChangeInfo, Status};
use crate::runtime::{Core, Pace};
use crate::state::{Access, Guard, Guards, Share};

#[derive(Clone, Copy)]
pub(super) struct Storage<'c> {
    pub core: &'c Core,
    export: &'c Export,
    rule: &'c Rule,
    pub sender: Sender<'c>,
    pub minor_version: u32,
}

impl<'c> Storage<'c> {
    pub fn new(core: &'c Core, node: &Node<'c>, sender: Sender<'c>, minor_version: u32) -> Self {
        Self { core, export: node.export, rule: node.rule, sender, minor_version }
    }

    /// The user that the caller acts as.
    pub fn uid(self) -> u32 {
        self.rule.ids_of(self.sender.credential).uid
    }

    /// Whether the caller could change the object's mode.
    pub fn owns(self, object: &Attributes) -> bool {
        object.uid == self.export.properties.only_user.unwrap_or(self.uid())
    }

    /// `call` runs twice if it would block the first time, so it may make one change at most, and
    /// that as its last step.
    pub async fn call<R: Send>(
        self,
        pace: Pace,
        mut call: impl FnMut(&dyn Backend, &Context<'_>) -> backend::Result<R> + Send,
    ) -> Result<R, Status> {
        match self.call_at_once(&mut call) {
            Err(Error::WouldBlock) => {}
            answer => return answer.map_err(status_of),
        }
        let Self { core, export, rule, sender, .. } = self;
        let attempt = || call_as(export, (rule, sender), None, &mut call);
        // Apart, or every request would carry its state.
        Box::pin(core.offload(pace, attempt)).await.map_err(status_of)
    }

    /// The first of those two runs.
    #[inline]
    pub fn call_at_once<R>(
        self,
        call: impl FnOnce(&dyn Backend, &Context<'_>) -> backend::Result<R>,
    ) -> backend::Result<R> {
        if !self.export.properties.answers_inline {
            return Err(Error::WouldBlock);
        }
        call_as(self.export, (self.rule, self.sender), Some(self.core.steps()), call)
    }

    pub fn attributes(self, object: &ObjectId) -> impl Future<Output = Result<Attributes, Status>> {
        self.call(Pace::Brief, move |backend, cx| backend.attributes(cx, object))
    }

    pub fn lookup(
        self,
        dir: &ObjectId,
        name: &[u8],
    ) -> impl Future<Output = Result<Object, Status>> {
        self.call(Pace::Brief, move |backend, cx| backend.lookup(cx, dir, name))
    }

    pub fn access(
        self,
        object: &ObjectId,
        wanted: Rights,
    ) -> impl Future<Output = Result<Rights, Status>> {
        self.call(Pace::Brief, move |backend, cx| backend.access(cx, object, wanted))
    }

    /// Fails unless the caller has the `needed` rights on a file. The right to run it counts as
    /// one to read it, since that is how a client runs it (RFC 7530 §6.2.1.3.1).
    pub async fn require(self, file: &ObjectId, needed: Rights) -> Result<(), Status> {
        let missing = needed - self.access(file, needed).await?;
        let allowed = missing.is_empty()
            || (missing == Rights::READ && !self.access(file, Rights::EXECUTE).await?.is_empty());
        if allowed { Ok(()) } else { Err(Status::Access) }
    }

    /// The same for a file that the client has open. Its owner could change the mode anyway, and may
    /// have made the file with this one.
    pub async fn require_or_own(self, file: &ObjectId, needed: Rights) -> Result<(), Status> {
        match self.require(file, needed).await {
            Err(Status::Access) if self.owns(&self.attributes(file).await?) => Ok(()),
            checked => checked,
        }
    }

    /// Tells the back end of an open.
    pub async fn keep_open(self, file: &ObjectId, share: Share) -> Result<Guards, Status> {
        let mut guards = Guards::default();
        for access in Access::ALL.into_iter().filter(|&access| share.allows(access)) {
            let guard = self.call(Pace::Brief, |backend, cx| open_guard(backend, cx, file, access));
            guards[access as usize] = Some(guard.await?);
        }
        Ok(guards)
    }

    pub async fn set_size(self, file: &ObjectId, size: u64) -> Result<(), Status> {
        if size > self.export.properties.max_file_bytes {
            return Err(Status::FBig);
        }
        self.call(Pace::Long, |backend, cx| backend.set_size(cx, file, size)).await
    }

    pub async fn sync(self, object: &ObjectId, durability: Durability) -> Result<(), Status> {
        let synced =
            self.call(Pace::Long, |backend, cx| backend.sync(cx, object, durability)).await;
        // These two mean that no sync was tried.
        if synced.is_err_and(|status| !matches!(status, Status::Stale | Status::Delay)) {
            self.export.note_failed_sync();
        }
        synced
    }

    /// Makes a change to names or attributes stable, where the export asks for that.
    pub async fn settle(self, object: &ObjectId) -> Result<(), Status> {
        if !self.export.sync {
            return Ok(());
        }
        match self.sync(object, Durability::Full).await {
            // Somebody has removed it since, so there is nothing left to keep.
            Err(Status::Stale) => Ok(()),
            // The change is made: a client that tried again would be told that it had failed.
            Err(Status::Delay) => Err(Status::Io),
            synced => synced,
        }
    }
}

pub(crate) fn open_guard(
    backend: &dyn Backend,
    cx: &Context<'_>,
    file: &ObjectId,
    access: Access,
) -> backend::Result<Guard> {
    let access = if access == Access::Write { OpenAccess::Write } else { OpenAccess::Read };
    backend.keep_open(cx, file, access).map(|kept| kept.guard)
}

/// It may block unless it has a core's `steps`.
#[inline]
fn call_as<R>(
    export: &Export,
    (rule, sender): (&Rule, Sender<'_>),
    steps: Option<(u64, u64)>,
    call: impl FnOnce(&dyn Backend, &Context<'_>) -> R,
) -> R {
    let ids = rule.ids_of(sender.credential);
    // These are not limited to 16.
    let proven = sender.proof.filter(|_| !rule.all_squash);
    let groups = proven.map_or(ids.groups(), |proof| proof.user.groups(rule.root_squash));
    let caller = Caller::new(ids.uid, ids.gid, groups);
    call(&*export.backend, &Context { caller, may_block: steps.is_none(), steps })
}

pub(super) fn change_info(DirChange { before, after, atomic }: DirChange) -> ChangeInfo {
    ChangeInfo { atomic, before, after }
}

pub(super) fn status_of(error: Error) -> Status {
    match error {
        Error::WouldBlock | Error::Busy => Status::Delay,
        Error::Stale => Status::Stale,
        Error::NotPermitted => Status::Perm,
        Error::AccessDenied => Status::Access,
        Error::NotFound => Status::NoEnt,
        Error::Exists => Status::Exist,
        Error::CrossDevice => Status::XDev,
        Error::NotDirectory => Status::NotDir,
        Error::IsDirectory => Status::IsDir,
        Error::Invalid => Status::Inval,
        Error::TooLarge => Status::FBig,
        Error::NoSpace => Status::NoSpc,
        Error::QuotaExceeded => Status::DQuot,
        Error::ReadOnly => Status::RoFs,
        Error::TooManyLinks => Status::MLink,
        Error::NameTooLong => Status::NameTooLong,
        Error::NotEmpty => Status::NotEmpty,
        Error::BadCookie => Status::BadCookie,
        Error::Unsupported => Status::NotSupp,
        Error::Io => Status::Io,
    }
}

/// For operations that RFC 7530 §13.2 does not allow NFS4ERR_PERM.
pub(super) fn perm_as_access(status: Status) -> Status {
    if status == Status::Perm { Status::Access } else { status }
}
