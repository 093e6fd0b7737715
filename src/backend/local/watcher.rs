//! The thread that hears of lease breaks and inotify events, and cleans up after dropped watches.

use std::mem;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use crossbeam_queue::SegQueue;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags};

use super::lease::Signals;
use super::locks::{lock, write};
use super::node::Node;
use super::opens::Open;
use super::sys::{FdPaths, OrError};
use super::watched::{Ticket, Watched};
use crate::backend::{Alarm, Error, Result, Watch};

/// How the thread is reached without waiting.
struct Inbox {
    /// At most one for each watch.
    dropped: SegQueue<Ticket>,
    stopped: AtomicBool,
    bell: OwnedFd,
}

impl Inbox {
    fn ring(&self) {
        // This fails only if the counter is full, and then the thread wakes anyway.
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }
}

/// It holds no node, so dropping it closes no file.
struct Guard(Arc<Inbox>, Ticket);

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.dropped.push(self.1);
        self.0.ring();
    }
}

struct Shared {
    inbox: Arc<Inbox>,
    table: Mutex<Watched>,
}

impl Shared {
    fn with<T>(&self, work: impl FnOnce(&mut Watched) -> T) -> T {
        let mut table = lock(&self.table);
        while let Some(ticket) = self.inbox.dropped.pop() {
            table.end(ticket);
        }
        let outcome = work(&mut table);
        let afterwards = mem::take(&mut table.afterwards);
        drop(table);
        afterwards.raise.iter().for_each(|alarm| alarm.raise());
        outcome
    }

    fn listen(&self, signals: &Signals, inotify: &OwnedFd, paths: &FdPaths) {
        loop {
            let mut sources = [
                PollFd::new(&self.inbox.bell, PollFlags::IN),
                PollFd::new(signals, PollFlags::IN),
                PollFd::new(inotify, PollFlags::IN),
            ];
            // No source blocks, so after an interruption they are simply all read.
            let _ = poll(&mut sources, None);
            let _ = rustix::io::read(&self.inbox.bell, &mut [0; 8]);
            let stopped = self.inbox.stopped.load(Ordering::SeqCst);
            let stuck = self.with(|table| {
                while let Some(which) = signals.next() {
                    table.note_break(which);
                }
                table.read_events();
                if stopped {
                    table.end_all();
                }
                mem::take(&mut table.stuck)
            });
            for node in stuck {
                let mut io = write(&node.io);
                if !node.is_watched()
                    && let Err(error) = node.close_io(&mut io, paths)
                {
                    tracing::warn!(inode = node.inode, %error, "a lease stays until the file is idle");
                }
            }
            if stopped {
                return;
            }
        }
    }
}

pub(super) struct Watcher {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    pub fn start() -> Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
        let inotify = Arc::new(inotify.or_error()?);
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).or_error()?;
        let inbox = Arc::new(Inbox { dropped: SegQueue::new(), stopped: false.into(), bell });
        let paths = FdPaths::open().or_error()?;
        let (started, start) = mpsc::channel();
        let thread = thread::Builder::new().name("local-watcher".into()).spawn(move || {
            // No lease can name this thread before it has blocked the signals.
            let signals = match Signals::divert().or_error() {
                Ok(signals) => signals,
                Err(error) => return drop(started.send(Err(error))),
            };
            let table = Mutex::new(Watched::new(inotify.clone(), rustix::thread::gettid()));
            let shared = Arc::new(Shared { inbox, table });
            if started.send(Ok(shared.clone())).is_ok() {
                shared.listen(&signals, &inotify, &paths);
            }
        })?;
        Ok(Self { shared: start.recv().map_err(|_| Error::Io)??, thread: Some(thread) })
    }

    /// Works on the table, from which every watch that was dropped before is gone.
    pub fn with<T>(&self, work: impl FnOnce(&mut Watched) -> T) -> T {
        self.shared.with(work)
    }

    /// A watch counts as an open, since the holder of a delegation opens the file by itself.
    pub fn watch(&self, ticket: Ticket, open: Open) -> Watch {
        Watch::new((Guard(self.shared.inbox.clone(), ticket), open))
    }

    /// An alarm that raises those of all watches of `node`. It waits for the table.
    pub fn alarm_for_all(&self, node: &Node) -> Alarm {
        let (shared, fd) = (Arc::downgrade(&self.shared), node.fd().as_raw_fd());
        Alarm::new(move || {
            if let Some(shared) = shared.upgrade() {
                shared.with(|table| table.raise_for(fd));
            }
        })
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.shared.inbox.stopped.store(true, Ordering::SeqCst);
        self.shared.inbox.ring();
        // An alarm may have held the last reference to the back end.
        let other = self.thread.take().filter(|it| it.thread().id() != thread::current().id());
        if other.is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the thread that watches delegated files has panicked");
        }
    }
}
