//! A small service off the cores: a thread for each connection, and few of those at a time.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle, ScopedJoinHandle};
use std::time::{Duration, Instant};

use socket2::Socket;

use super::Error;
use super::cores::spawn;

const MAX_CONNECTIONS: usize = 16;
/// The pause after an accept fails for lack of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// The time that a connection gets to end, before the next one is told to.
const EVICTION_PAUSE: Duration = Duration::from_millis(10);

type Open<'s> = Vec<(Arc<Call>, ScopedJoinHandle<'s, ()>)>;

/// One connection.
pub(super) struct Call {
    pub socket: Socket,
    is_trusted: AtomicBool,
}

impl Call {
    /// From now on it is not cut off to make room for another.
    pub fn trust(&self) {
        self.is_trusted.store(true, Ordering::Relaxed);
    }
}

/// It stops when it is dropped: it hangs up on those who have not asked yet, and answers the others.
pub(super) struct Acceptor {
    listener: Arc<Socket>,
    stopped: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Acceptor {
    pub fn start(
        name: &'static str,
        listener: Socket,
        serve: impl Fn(&Call) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let (listener, stopped) = (Arc::new(listener), Arc::new(AtomicBool::new(false)));
        let own = (listener.clone(), stopped.clone());
        let thread = spawn(name.into(), move || accept(name, &own.0, &own.1, &serve))?;
        Ok(Self { listener, stopped, thread: Some(thread) })
    }
}

fn accept(
    name: &str,
    listener: &Socket,
    stopped: &AtomicBool,
    serve: &(impl Fn(&Call) -> io::Result<()> + Sync),
) {
    thread::scope(|scope| {
        let mut open = Open::new();
        while !stopped.load(Ordering::SeqCst) {
            let Ok((socket, _)) = listener.accept() else {
                if !stopped.load(Ordering::SeqCst) {
                    thread::sleep(ACCEPT_PAUSE);
                }
                continue;
            };
            make_room(&mut open);
            let call = Arc::new(Call { socket, is_trusted: false.into() });
            let own = call.clone();
            let thread = thread::Builder::new().name(name.into()).spawn_scoped(scope, move || {
                if let Err(error) = serve(&own) {
                    tracing::debug!("a connection to {name} failed: {error}");
                }
                // It fails only if the peer is gone already.
                let _ = own.socket.shutdown(Shutdown::Both);
            });
            open.extend(thread.ok().map(|thread| (call, thread)));
        }
        open.iter().for_each(|(call, _)| drop(call.socket.shutdown(Shutdown::Read)));
    });
}

/// Stops waiting for the oldest requests, so that silent peers keep nobody out. Those who have asked
/// still get their answers.
fn make_room(open: &mut Open<'_>) {
    for turn in 0.. {
        open.retain(|(_, thread)| !thread.is_finished());
        if open.len() < MAX_CONNECTIONS {
            return;
        }
        let strangers = open.iter().filter(|(call, _)| !call.is_trusted.load(Ordering::Relaxed));
        // It fails only if the peer is gone already.
        let _ = strangers
            .cycle()
            .nth(turn % MAX_CONNECTIONS)
            .map(|(call, _)| call.socket.shutdown(Shutdown::Read));
        thread::sleep(EVICTION_PAUSE);
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        // This ends the accept. A thread that panicked has said so already.
        let _ = self.listener.shutdown(Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A connection that fails once its time is up, however slowly its peer goes.
pub(super) struct Timed<'s> {
    socket: &'s Socket,
    deadline: Instant,
}

impl<'s> Timed<'s> {
    pub fn new(socket: &'s Socket, limit: Duration) -> Self {
        Self { socket, deadline: Instant::now() + limit }
    }

    fn left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        // To the kernel, less than a microsecond is no limit at all.
        if left.as_millis() == 0 { Err(io::ErrorKind::TimedOut.into()) } else { Ok(Some(left)) }
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.left()?)?;
        self.socket.read(buffer)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(self.left()?)?;
        // The program that embeds the server may not ignore SIGPIPE.
        self.socket.send_with_flags(bytes, libc::MSG_NOSIGNAL)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
