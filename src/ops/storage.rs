//! Calls into a back end, by way of this core's instance of it.

use std::hash::{BuildHasher, Hash, RandomState};
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use super::context::{Request, Sender};
use super::deadline::{Answer, Wait, refuse};
use crate::backend::asynchronous::{Call, Instance, ReadBuffer, ReadData, WithAttributes};
use crate::backend::{
    self, Attributes, Backend, Caller, Changes, Context, Created, DirChange, Durability, Error,
    NewObject, Object, ObjectId, OpenAccess, Rights,
};
use crate::namespace::{CallKind, Export, KeptResult, Node, Rule};
use crate::proto::{ChangeInfo, OpCode, Status};
use crate::runtime::Core;
use crate::state::{Access, Guard, Guards, Share};
use crate::transport::Room;

/// A name in a directory, or that of an object's extended attribute.
pub(super) type NameIn<'a> = (&'a ObjectId, &'a [u8]);

/// Makes one call.
pub(super) trait Start<T>: FnOnce(Rc<dyn Instance>, &Context<'_>) -> Call<T> {}

impl<T, F: FnOnce(Rc<dyn Instance>, &Context<'_>) -> Call<T>> Start<T> for F {}

#[derive(Clone, Copy)]
pub(super) struct Storage<'c> {
    request: &'c Request<'c>,
    export: &'c Export,
    rule: &'c Rule,
    pub minor_version: u32,
}

impl<'c> Storage<'c> {
    pub fn new(request: &'c Request<'c>, node: &Node<'c>, minor_version: u32) -> Self {
        Self { request, export: node.export, rule: node.rule, minor_version }
    }

    pub fn core(self) -> &'c Core {
        &self.request.nfs.core
    }

    pub fn sender(self) -> Sender<'c> {
        self.request.sender
    }

    /// The user that the caller acts as.
    pub fn uid(self) -> u32 {
        self.rule.ids_of(self.sender().credential).uid
    }

    /// Whether the caller could change the object's mode.
    pub fn owns(self, object: &Attributes) -> bool {
        object.uid == self.export.properties.only_user.unwrap_or(self.uid())
    }

    #[inline]
    pub fn with_caller<R>(self, work: impl FnOnce(Caller<'_>) -> R) -> R {
        let (rule, sender) = (self.rule, self.sender());
        let ids = rule.ids_of(sender.credential);
        // These are not limited to 16.
        let proven = sender.proof.filter(|_| !rule.all_squash);
        let groups = proven.map_or(ids.groups(), |proof| proof.user.groups(rule.root_squash));
        work(Caller::new(ids.uid, ids.gid, groups))
    }

    /// `None` once the request must not be sent again.
    fn time_limit(self) -> Option<Duration> {
        (!self.request.has_changed.get()).then_some(self.export.storage_deadline)
    }

    #[inline]
    fn start<T>(self, start: impl Start<T>) -> Call<T> {
        let core = &self.request.nfs.core;
        let instance = self.request.pinned.instance(self.export, core).clone();
        let (time_limit, steps) = (self.time_limit(), Some(core.steps()));
        self.with_caller(|caller| {
            start(instance, &Context { caller, may_block: false, time_limit, steps })
        })
    }

    /// `prepare` makes what deals with the call's result if that comes after the deadline.
    #[inline]
    fn call<T: 'static, L>(
        self,
        (kind, object, pooled_bytes): (CallKind, &ObjectId, usize),
        start: impl Start<T>,
        prepare: impl FnOnce() -> L,
    ) -> Answer<'c, T>
    where
        L: FnOnce(backend::Result<T>) -> Option<KeptResult> + 'static,
    {
        let (export, limit) = (self.export, self.time_limit());
        if limit.is_some() && export.overdue.hold_back(kind, object) {
            return Answer::Awaited(Box::pin(refuse(self.core())));
        }
        let mut call = self.start(start);
        if let Some(result) = call.take_ready() {
            return Answer::Ready(Some(result.map_err(status_of)));
        }
        let wait = Wait { core: self.core(), export, kind, object: *object, limit, pooled_bytes };
        Answer::Awaited(Box::pin(wait.on(call, prepare())))
    }

    /// A call that changes nothing.
    #[inline]
    pub fn query<T: 'static>(self, object: &ObjectId, start: impl Start<T>) -> Answer<'c, T> {
        self.call((CallKind::Query, object, 0), start, || |_| None)
    }

    /// A change to `object` that does no harm if it is made twice.
    #[inline]
    pub fn change<T: 'static>(self, object: &ObjectId, start: impl Start<T>) -> Answer<'c, T> {
        self.call((CallKind::Change, object, 0), start, || |_| None)
    }

    /// A change to `names` that would fail a second time. If it succeeds after the deadline, the same
    /// user's next request from the same machine with the same `arguments` gets its result.
    pub async fn change_once<T: Copy + Send + Sync + 'static>(
        self,
        names: [NameIn<'_>; 2],
        arguments: (OpCode, impl Hash),
        start: impl Start<T>,
    ) -> Result<T, Status> {
        let (overdue, object) = (&self.export.overdue, names[0].0);
        let names = || names.map(digest);
        let request = || {
            digest((self.request.peer.known_as.get(), self.uid(), arguments.0 as u32, &arguments.1))
        };
        let keep = || {
            let (names, request) = (names(), request());
            move |late: backend::Result<T>| {
                Some(KeptResult { names, request, value: Box::new(late.ok()?) })
            }
        };
        // The first look must come before the second, or a call that ends in between is made again.
        if self.time_limit().is_some() && overdue.hold_back(CallKind::Change, object) {
            return refuse(self.core()).await;
        }
        let result = match overdue.take_result(names, request) {
            Some(kept) => kept,
            None => self.call((CallKind::Change, object, 0), start, keep).await?,
        };
        overdue.void_results(names);
        self.request.has_changed.set(true);
        Ok(result)
    }

    /// Whether a change to `name` may be the retry of an overdue one, and so has to be asked for again.
    pub fn may_await_retry(self, name: NameIn<'_>) -> bool {
        self.export.overdue.may_await_retry(|| digest(name))
    }

    #[inline]
    pub fn attributes(self, object: &ObjectId) -> Answer<'c, Attributes> {
        self.query(object, |backend, cx| backend.attributes(cx, object))
    }

    #[inline]
    pub fn read(self, file: &ObjectId, offset: u64, room: Room) -> Answer<'c, ReadData> {
        let pooled_bytes = if matches!(room, Room::Pooled(_)) { room.as_ref().len() } else { 0 };
        let call = (CallKind::Query, file, pooled_bytes);
        self.call(call, |backend, cx| backend.read(cx, file, offset, ReadBuffer(room)), || |_| None)
    }

    pub fn set_attributes(self, object: &ObjectId, changes: &Changes) -> Answer<'c, ()> {
        self.change(object, |backend, cx| backend.set_attributes(cx, object, changes))
    }

    pub async fn lookup(self, dir: &ObjectId, name: &[u8]) -> Result<Object, Status> {
        Ok(self.query(dir, |backend, cx| backend.lookup(cx, dir, name)).await?.value)
    }

    /// Whether a back end that answers inline says at once that the name exists.
    pub fn finds_at_once(self, dir: &ObjectId, name: &[u8]) -> bool {
        let mut lookup = self.start(|backend, cx| backend.lookup(cx, dir, name));
        lookup.take_ready().is_some_and(|found| found.is_ok())
    }

    pub async fn create(
        self,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Result<WithAttributes<Created>, Status> {
        // Not the times, which are an exclusive create's verifier: Linux makes a new one for each try.
        let text = if let NewObject::Symlink(text) = new { text } else { b"" };
        let arguments =
            (OpCode::Create, (new.kind() as u8, text, initial.mode, initial.uid, initial.gid));
        self.change_once([(dir, name); 2], arguments, |backend, cx| {
            backend.create(cx, dir, name, new, initial)
        })
        .await
    }

    pub async fn remove(self, dir: &ObjectId, name: &[u8]) -> Result<DirChange, Status> {
        self.change_once([(dir, name); 2], (OpCode::Remove, ()), |backend, cx| {
            backend.remove(cx, dir, name)
        })
        .await
    }

    pub fn access(self, object: &ObjectId, wanted: Rights) -> Answer<'c, Rights> {
        self.query(object, |backend, cx| backend.access(cx, object, wanted))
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
            let guard =
                self.query(file, |backend, cx| backend.keep_open(cx, file, open_access(access)));
            guards[access as usize] = Some(guard.await?.guard);
        }
        Ok(guards)
    }

    pub async fn set_size(self, file: &ObjectId, size: u64) -> Result<(), Status> {
        if size > self.export.properties.max_file_bytes {
            return Err(Status::FBig);
        }
        self.change(file, |backend, cx| backend.set_size(cx, file, size)).await
    }

    pub async fn sync(self, object: &ObjectId, durability: Durability) -> Result<(), Status> {
        // These two mean that no sync was tried, or that its result is still to come.
        let is_loss = |status| !matches!(status, Status::Stale | Status::Delay);
        let prepare = || {
            let note_failure = self.export.failed_sync_note();
            move |late: backend::Result<()>| {
                late.is_err_and(|error| is_loss(status_of(error))).then(note_failure).and(None)
            }
        };
        let call = (CallKind::Sync, object, 0);
        let synced =
            self.call(call, |backend, cx| backend.sync(cx, object, durability), prepare).await;
        if synced.is_err_and(is_loss) {
            self.export.note_failed_sync();
        }
        synced
    }

    /// Makes a change to names or attributes stable, where the export asks for that.
    pub async fn settle(self, object: &ObjectId) -> Result<(), Status> {
        if !self.export.sync {
            return Ok(());
        }
        self.request.has_changed.set(true);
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
    backend.keep_open(cx, file, open_access(access)).map(|kept| kept.guard)
}

fn digest(value: impl Hash) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(value)
}

fn open_access(access: Access) -> OpenAccess {
    if access == Access::Write { OpenAccess::Write } else { OpenAccess::Read }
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
