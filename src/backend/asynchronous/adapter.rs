//! A synchronous back end as an instance. A call is tried on the core if the back end allows that,
//! and is otherwise made on one of the instance's helper threads.

use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::arguments::{Argument, Lend};
use super::{Call, Core, Instance, Listing, ReadBuffer, ReadData, WithAttributes, Written};
use crate::backend::{
    Alarm, Attributes, Backend, Changes, Context, Created, DirChange, Durability, Error, Extent,
    Interest, NewObject, Object, ObjectId, OpenAccess, OpenGuard, OwnedCaller, ReadOutcome, Result,
    Rights, Usage, Watch, XattrChange,
};
use crate::runtime::{Helpers, Pace};

/// Larger writes are worth a helper thread each.
const BRIEF_WRITE_BYTES: usize = 64 << 10;

/// The calls for which a back end of this crate may have a better way than a helper thread.
pub(crate) trait DataPath: Backend {
    /// What it keeps on each core.
    type PerCore: Default;

    /// Undoes what jobs of [`Pace::InRun`] have left on a helper thread.
    fn end_run() {}

    fn start_read(
        adapter: Rc<Adapter<Self>>,
        cx: &Context<'_>,
        (file, offset): (&ObjectId, u64),
        mut buffer: ReadBuffer,
    ) -> Call<ReadData> {
        match adapter.at_once(cx, |backend, cx| backend.read(cx, file, offset, &mut buffer)) {
            Some(outcome) => Call::ready(outcome.map(|outcome| buffer.filled(outcome))),
            None => Call::pending(adapter.read_on_helper(cx.into(), (*file, offset), buffer)),
        }
    }

    /// A short write on a helper thread, as a job of [`Pace::InRun`].
    fn write_in_run(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        data: &[u8],
    ) -> Result<usize> {
        self.write(cx, file, offset, data)
    }

    fn start_sync(
        adapter: Rc<Adapter<Self>>,
        cx: &Context<'_>,
        object: &ObjectId,
        durability: Durability,
    ) -> Call<()> {
        let object = *object;
        let sync = move |backend: &Self, cx: &Context<'_>| backend.sync(cx, &object, durability);
        adapter.at_once(cx, sync).map_or_else(|| adapter.later(cx, Pace::Long, sync), Call::ready)
    }
}

impl DataPath for dyn Backend {
    type PerCore = ();
}

/// What a helper needs of a [`Context`].
pub(crate) struct Errand {
    caller: OwnedCaller,
    deadline: Option<Instant>,
}

impl From<&Context<'_>> for Errand {
    fn from(cx: &Context<'_>) -> Self {
        let deadline = cx.time_limit.map(|limit| Instant::now() + limit);
        Self { caller: cx.caller.into(), deadline }
    }
}

pub(crate) struct Adapter<B: DataPath + ?Sized> {
    pub backend: Arc<B>,
    pub core: Core,
    pub per_core: B::PerCore,
    helpers: Rc<Helpers>,
    answers_inline: bool,
}

impl<B: DataPath + ?Sized> Adapter<B> {
    pub fn new(backend: Arc<B>, core: &Core) -> Rc<Self> {
        Rc::new(Self {
            answers_inline: backend.properties().answers_inline,
            backend,
            core: core.clone(),
            per_core: B::PerCore::default(),
            helpers: core.runtime.new_helpers(B::end_run),
        })
    }

    /// `None` if the call has to wait. It has then changed nothing.
    #[inline]
    pub fn at_once<T>(
        &self,
        cx: &Context<'_>,
        call: impl FnOnce(&B, &Context<'_>) -> Result<T>,
    ) -> Option<Result<T>> {
        let outcome = self.answers_inline.then(|| call(&self.backend, cx));
        outcome.filter(|outcome| !matches!(outcome, Err(Error::WouldBlock)))
    }

    /// A call that no helper has started by its deadline is not made.
    pub async fn on_helper<T: Send>(
        &self,
        Errand { caller, deadline }: Errand,
        pace: Pace,
        call: impl FnOnce(&B, &Context<'_>) -> Result<T> + Send,
    ) -> Result<T> {
        let backend = &*self.backend;
        let job = || call(backend, &Context::blocking(caller.as_caller()));
        let outcome = self.core.runtime.offload_to(&self.helpers, pace, deadline, job).await;
        outcome.unwrap_or(Err(Error::Busy))
    }

    fn later<T: Send + 'static>(
        self: Rc<Self>,
        cx: &Context<'_>,
        pace: Pace,
        call: impl FnOnce(&B, &Context<'_>) -> Result<T> + Send + 'static,
    ) -> Call<T> {
        let errand = cx.into();
        Call::pending(async move { self.on_helper(errand, pace, call).await })
    }

    pub async fn read_on_helper(
        self: Rc<Self>,
        errand: Errand,
        (file, offset): (ObjectId, u64),
        mut buffer: ReadBuffer,
    ) -> Result<ReadData> {
        let space = &mut *buffer;
        let read = |backend: &B, cx: &Context<'_>| backend.read(cx, &file, offset, space);
        let outcome = self.on_helper(errand, Pace::Long, read).await?;
        Ok(buffer.filled(outcome))
    }
}

/// Evaluates `$call` on the core, or else on a helper with copies of the arguments.
macro_rules! adapt {
    ($self:ident, $cx:ident, $pace:ident, [$($argument:ident),*], |$backend:ident| $call:expr) => {
        match $self.at_once($cx, |$backend, $cx| $call) {
            Some(outcome) => Call::ready(outcome),
            None => {
                $(let $argument = $argument.keep();)*
                $self.later($cx, Pace::$pace, move |$backend, $cx| {
                    $(let $argument = $argument.lend();)*
                    $call
                })
            }
        }
    };
}

/// The methods that are the same in both traits, each with its pace.
macro_rules! forward {
    ($($pace:ident $method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $method(self: Rc<Self>, cx: &Context<'_>, $($argument: $type),*) -> Call<$result> {
            adapt!(self, cx, $pace, [$($argument),*], |backend| backend.$method(cx, $($argument),*))
        }
    )*};
}

fn list<B: Backend + ?Sized>(
    backend: &B,
    cx: &Context<'_>,
    (dir, cookie): (&ObjectId, u64),
    details: bool,
    count: usize,
) -> Result<Listing> {
    let mut listing = Listing::default();
    listing.at_end = backend.read_dir(cx, dir, cookie, details, &mut |entry| {
        listing.prepare_for(count);
        listing.push(entry);
        let is_full = listing.entries().len() >= count;
        if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(listing)
}

impl<B: DataPath + ?Sized> Instance for Adapter<B> {
    forward! {
        Brief usage_at(object: &ObjectId) -> Usage;
        Brief attributes(object: &ObjectId) -> Attributes;
        Brief set_attributes(object: &ObjectId, changes: &Changes) -> ();
        Brief access(object: &ObjectId, wanted: Rights) -> Rights;
        Brief parent(dir: &ObjectId) -> ObjectId;
        Brief read_link(link: &ObjectId) -> Vec<u8>;
        Brief link(object: &ObjectId, dir: &ObjectId, name: &[u8]) -> DirChange;
        Brief remove(dir: &ObjectId, name: &[u8]) -> DirChange;
        Brief rename(from_dir: &ObjectId, from_name: &[u8], to_dir: &ObjectId, to_name: &[u8])
            -> (DirChange, DirChange);
        Long set_size(file: &ObjectId, size: u64) -> ();
        Brief keep_open(file: &ObjectId, access: OpenAccess) -> OpenGuard;
        Long seek(file: &ObjectId, offset: u64, sought: Extent) -> Option<u64>;
        Long allocate(file: &ObjectId, offset: u64, len: u64) -> ();
        Long deallocate(file: &ObjectId, offset: u64, len: u64) -> ();
        Long copy(from: (&ObjectId, u64), to: (&ObjectId, u64), len: u64) -> u64;
        Long clone_range(from: (&ObjectId, u64), to: (&ObjectId, u64), len: u64) -> ();
        Brief xattr(object: &ObjectId, name: &[u8]) -> Vec<u8>;
        Brief xattr_names(object: &ObjectId) -> Vec<Vec<u8>>;
        Brief change_xattr(object: &ObjectId, name: &[u8], change: XattrChange<'_>) -> ();
        Brief has_default_acl(dir: &ObjectId) -> bool;
        Long flush() -> ();
        Brief watch(file: &ObjectId, interest: Interest, alarm: &Alarm) -> Watch;
        Brief path(object: &ObjectId) -> Vec<u8>;
    }

    fn lookup(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
    ) -> Call<WithAttributes<Object>> {
        adapt!(self, cx, Brief, [dir, name], |backend| backend
            .lookup(cx, dir, name)
            .map(Into::into))
    }

    fn read_dir(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        cookie: u64,
        details: bool,
        count: usize,
    ) -> Call<Listing> {
        adapt!(self, cx, Brief, [dir], |backend| list(backend, cx, (dir, cookie), details, count))
    }

    fn create(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Call<WithAttributes<Created>> {
        adapt!(self, cx, Brief, [dir, name, new, initial], |backend| {
            backend.create(cx, dir, name, new, initial).map(Into::into)
        })
    }

    fn read(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        buffer: ReadBuffer,
    ) -> Call<ReadData> {
        B::start_read(self, cx, (file, offset), buffer)
    }

    fn write(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        data: Bytes,
        _: Option<Durability>,
    ) -> Call<WithAttributes<Written>> {
        let unstable = |len| Written { len, stable: None }.into();
        if let Some(outcome) =
            self.at_once(cx, |backend, cx| backend.write(cx, file, offset, &data))
        {
            return Call::ready(outcome.map(unstable));
        }
        let (file, is_brief) = (*file, data.len() <= BRIEF_WRITE_BYTES);
        let write = if is_brief { B::write_in_run } else { B::write };
        let pace = if is_brief { Pace::InRun } else { Pace::Long };
        self.later(cx, pace, move |backend, cx| {
            write(backend, cx, &file, offset, &data).map(unstable)
        })
    }

    fn sync(
        self: Rc<Self>,
        cx: &Context<'_>,
        object: &ObjectId,
        durability: Durability,
    ) -> Call<()> {
        B::start_sync(self, cx, object, durability)
    }

    fn splice(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        len: usize,
        pipe: Rc<dyn AsFd>,
    ) -> Call<ReadOutcome> {
        let splice =
            |backend: &B, cx: &Context<'_>| backend.splice(cx, file, offset, len, pipe.as_fd());
        if let Some(outcome) = self.at_once(cx, splice) {
            return Call::ready(outcome);
        }
        let (errand, file) = (cx.into(), *file);
        Call::pending(async move {
            let inlet = pipe.as_fd();
            let splice =
                |backend: &B, cx: &Context<'_>| backend.splice(cx, &file, offset, len, inlet);
            self.on_helper(errand, Pace::Long, splice).await
        })
    }
}
