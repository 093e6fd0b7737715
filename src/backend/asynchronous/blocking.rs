//! An asynchronous back end as a synchronous one.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::task::Poll;
use std::thread::{self, JoinHandle};

use atomic_waker::AtomicWaker;
use bytes::Bytes;
use crossbeam_queue::SegQueue;

use super::arguments::{Argument, Lend};
use super::{AsyncBackend, Call, Core, Instance, ReadBuffer};
use crate::backend::{
    Alarm, Attributes, Backend, Changes, Context, Created, DirChange, DirEntry, Durability, Error,
    Extent, Interest, NewObject, Object, ObjectId, OpenAccess, OpenGuard, OwnedCaller, Properties,
    ReadOutcome, Result, Rights, Usage, Watch, XattrChange,
};
use crate::runtime;
use crate::transport::Room;

/// The entries that a listing asks for at a time.
const LISTED_AT_ONCE: usize = 64;

type Request = Box<dyn FnOnce(&Core, Rc<dyn Instance>) + Send>;

#[derive(Default)]
struct Inbox {
    requests: SegQueue<Request>,
    waker: AtomicWaker,
    is_closed: AtomicBool,
}

/// Makes a [`Backend`] of an [`AsyncBackend`], for callers that may block, such as the
/// [conformance suite](crate::backend::conformance). Its first call starts one thread, with an instance
/// and an io_uring of its own. If that fails, each call gives [`Error::Io`].
pub struct Blocking {
    backend: Arc<dyn AsyncBackend>,
    inbox: Arc<Inbox>,
    thread: OnceLock<Option<JoinHandle<()>>>,
}

impl Blocking {
    /// It starts nothing yet.
    pub fn new(backend: impl AsyncBackend) -> Self {
        Self { backend: Arc::new(backend), inbox: Arc::default(), thread: OnceLock::new() }
    }

    fn start(&self) -> Option<JoinHandle<()>> {
        let (backend, inbox, (report, started)) =
            (self.backend.clone(), self.inbox.clone(), mpsc::channel());
        let serve = move || match runtime::Core::new(&[]) {
            Ok(runtime) => {
                let core = Core::new(&runtime);
                runtime.spawn(take_requests(inbox, backend.instance(core.clone()), core));
                report.send(()).ok();
                runtime.run();
            }
            Err(error) => tracing::error!("cannot make an io_uring for a back end: {error}"),
        };
        let thread = thread::Builder::new().name("nfs-backend".into()).spawn(serve).ok()?;
        started.recv().ok().map(|()| thread)
    }

    fn call<T: Send + 'static>(
        &self,
        cx: &Context<'_>,
        start: impl FnOnce(&Core, Rc<dyn Instance>, &Context<'_>) -> Call<T> + Send + 'static,
    ) -> Result<T> {
        cx.require_blocking()?;
        self.thread.get_or_init(|| self.start()).as_ref().ok_or(Error::Io)?;
        let (caller, (answer, answered)) = (OwnedCaller::from(cx.caller), mpsc::channel());
        self.inbox.requests.push(Box::new(move |core, instance| {
            let own = core.clone();
            core.spawn(async move {
                let call = start(&own, instance, &Context::inline(caller.as_caller()));
                answer.send(call.await).ok();
            });
        }));
        self.inbox.waker.wake();
        // There is no answer if the back end has panicked.
        answered.recv().unwrap_or(Err(Error::Io))
    }
}

fn take_requests(
    inbox: Arc<Inbox>,
    instance: Rc<dyn Instance>,
    core: Core,
) -> impl Future<Output = ()> {
    poll_fn(move |cx| {
        inbox.waker.register(cx.waker());
        while let Some(request) = inbox.requests.pop() {
            request(&core, instance.clone());
        }
        if inbox.is_closed.load(Ordering::SeqCst) { Poll::Ready(()) } else { Poll::Pending }
    })
}

impl Drop for Blocking {
    fn drop(&mut self) {
        self.inbox.is_closed.store(true, Ordering::SeqCst);
        self.inbox.waker.wake();
        if let Some(thread) = self.thread.take().flatten() {
            thread.join().ok();
        }
    }
}

/// Makes the call on the instance's thread, with copies of the arguments.
macro_rules! relay {
    ($self:ident, $cx:ident, $method:ident($($argument:ident),*)) => {{
        $(let $argument = $argument.keep();)*
        $self.call($cx, move |_, instance, cx| instance.$method(cx, $($argument.lend()),*))
    }};
}

/// The methods that are the same in both traits.
macro_rules! forward {
    ($($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $method(&self, cx: &Context<'_>, $($argument: $type),*) -> Result<$result> {
            relay!(self, cx, $method($($argument),*))
        }
    )*};
}

impl Backend for Blocking {
    forward! {
        usage_at(object: &ObjectId) -> Usage;
        attributes(object: &ObjectId) -> Attributes;
        set_attributes(object: &ObjectId, changes: &Changes) -> ();
        access(object: &ObjectId, wanted: Rights) -> Rights;
        parent(dir: &ObjectId) -> ObjectId;
        read_link(link: &ObjectId) -> Vec<u8>;
        link(object: &ObjectId, dir: &ObjectId, name: &[u8]) -> DirChange;
        remove(dir: &ObjectId, name: &[u8]) -> DirChange;
        rename(from_dir: &ObjectId, from_name: &[u8], to_dir: &ObjectId, to_name: &[u8])
            -> (DirChange, DirChange);
        set_size(file: &ObjectId, size: u64) -> ();
        keep_open(file: &ObjectId, access: OpenAccess) -> OpenGuard;
        seek(file: &ObjectId, offset: u64, sought: Extent) -> Option<u64>;
        allocate(file: &ObjectId, offset: u64, len: u64) -> ();
        deallocate(file: &ObjectId, offset: u64, len: u64) -> ();
        copy(from: (&ObjectId, u64), to: (&ObjectId, u64), len: u64) -> u64;
        clone_range(from: (&ObjectId, u64), to: (&ObjectId, u64), len: u64) -> ();
        xattr(object: &ObjectId, name: &[u8]) -> Vec<u8>;
        xattr_names(object: &ObjectId) -> Vec<Vec<u8>>;
        change_xattr(object: &ObjectId, name: &[u8], change: XattrChange<'_>) -> ();
        has_default_acl(dir: &ObjectId) -> bool;
        flush() -> ();
        watch(file: &ObjectId, interest: Interest, alarm: &Alarm) -> Watch;
        path(object: &ObjectId) -> Vec<u8>;
        sync(object: &ObjectId, durability: Durability) -> ();
    }

    fn root(&self) -> ObjectId {
        self.backend.root()
    }

    fn properties(&self) -> Properties {
        self.backend.properties()
    }

    fn asynchronous(self: Arc<Self>) -> Option<Arc<dyn AsyncBackend>> {
        Some(self.backend.clone())
    }

    fn write_losses(&self) -> u64 {
        self.backend.write_losses()
    }

    fn usage(&self, cx: &Context<'_>) -> Result<Usage> {
        self.usage_at(cx, &self.root())
    }

    fn lookup(&self, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Result<Object> {
        relay!(self, cx, lookup(dir, name)).map(|found| found.value)
    }

    fn read_dir(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        mut cookie: u64,
        details: bool,
        visit: &mut dyn FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<bool> {
        loop {
            let count = LISTED_AT_ONCE;
            let listing = relay!(self, cx, read_dir(dir, cookie, details, count))?;
            if listing.entries().try_for_each(&mut *visit).is_break() {
                return Ok(false);
            }
            if listing.at_end {
                return Ok(true);
            }
            cookie = listing.entries().next_back().ok_or(Error::Io)?.cookie;
        }
    }

    fn create(
        &self,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Result<Created> {
        relay!(self, cx, create(dir, name, new, initial)).map(|made| made.value)
    }

    fn read(
        &self,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<ReadOutcome> {
        // With the caller's bytes, so that those that the back end leaves unwritten show.
        let (file, before) = (*file, buffer.to_vec());
        let (data, at_end) = self.call(cx, move |core, instance, cx| {
            let mut room = core.runtime.buffers.take_aligned(before.len());
            room.copy_from_slice(&before);
            let read = instance.read(cx, &file, offset, ReadBuffer(Room::Pooled(room)));
            Call::pending(async { read.await.map(|it| (it.payload.as_ref().to_vec(), it.at_end)) })
        })?;
        buffer[..data.len()].copy_from_slice(&data);
        Ok(ReadOutcome { len: data.len(), at_end })
    }

    fn write(&self, cx: &Context<'_>, file: &ObjectId, offset: u64, data: &[u8]) -> Result<usize> {
        let (file, data) = (*file, Bytes::copy_from_slice(data));
        let written =
            self.call(cx, move |_, instance, cx| instance.write(cx, &file, offset, data, None));
        written.map(|written| written.value.len)
    }
}
