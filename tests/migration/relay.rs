//! Stands between two peers, and sees where each message of theirs ends.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

/// Gets the sender (0 for the caller) and the number of its message. Returns whether that arrives.
type Watcher = dyn Fn(usize, usize) -> bool + Send + Sync;

pub struct Relay {
    pub address: SocketAddr,
    is_open: Arc<AtomicBool>,
    is_over: Arc<AtomicBool>,
}

impl Relay {
    /// It passes one connection, under the watcher's eyes, and no other until it is opened.
    pub fn start(to: &str, watcher: impl Fn(usize, usize) -> bool + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind((super::own_address(), 0)).unwrap();
        let (is_open, is_over) = <(Arc<AtomicBool>, Arc<AtomicBool>)>::default();
        let address = listener.local_addr().unwrap();
        let relay = Self { address, is_open: is_open.clone(), is_over: is_over.clone() };
        let (to, mut first) = (to.to_owned(), Some(Arc::new(watcher) as Arc<Watcher>));
        thread::spawn(move || {
            for caller in listener.incoming().flatten().take_while(|_| !is_over.load(SeqCst)) {
                let later = || is_open.load(SeqCst).then(|| Arc::new(|_, _| true) as Arc<Watcher>);
                let Some(watcher) = first.take().or_else(later) else { continue };
                let Ok(callee) = TcpStream::connect(&to) else { continue };
                let ends = Arc::new([caller, callee]);
                for sender in 0..2 {
                    let (ends, watcher) = (ends.clone(), watcher.clone());
                    thread::spawn(move || {
                        pass(&ends[sender], &ends[1 - sender], |number| watcher(sender, number))
                            .ok();
                        ends[1 - sender].shutdown(Shutdown::Write).ok();
                    });
                }
            }
        });
        relay
    }

    pub fn open(&self) {
        self.is_open.store(true, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

/// The handshake is one frame. Every later message here is two: its length, and itself.
fn pass(
    mut from: &TcpStream,
    mut to: &TcpStream,
    arrives: impl Fn(usize) -> bool,
) -> io::Result<()> {
    to.set_nodelay(true)?;
    for number in 0.. {
        let mut message = Vec::new();
        for _ in 0..if number == 0 { 1 } else { 2 } {
            let mut len = [0; 2];
            from.read_exact(&mut len)?;
            message.extend(len);
            from.take(u16::from_be_bytes(len).into()).read_to_end(&mut message)?;
        }
        if !arrives(number) {
            break;
        }
        to.write_all(&message)?;
    }
    Ok(())
}
