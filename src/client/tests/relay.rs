//! A path to a server that a test can cut. It keeps its port to the end, so that no other test's
//! server turns up there.

use std::io::Write;
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use socket2::{Domain, Socket, Type};

use super::mock::{read_call, record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Open,
    /// Hangs up on everybody.
    Cut,
    /// Passes nothing on.
    Silent,
    /// Passes calls on, and is cut in place of the next reply.
    LosesReply,
}

struct State {
    mode: Mode,
    server: Option<SocketAddr>,
    streams: Vec<TcpStream>,
    calls: usize,
    is_closing: bool,
}

impl State {
    fn set(&mut self, mode: Mode) {
        self.mode = mode;
        if mode == Mode::Cut {
            self.streams.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
        }
    }
}

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Relay {
    /// It is silent until it has a server.
    pub fn start(ip: IpAddr) -> Self {
        let listener = TcpListener::bind((ip, 0)).unwrap();
        let state = State {
            mode: Mode::Silent,
            server: None,
            streams: vec![],
            calls: 0,
            is_closing: false,
        };
        let relay = Self { address: listener.local_addr().unwrap(), state: Arc::new(state.into()) };
        let shared = relay.state.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut state = shared.lock().unwrap();
                match (state.is_closing, state.mode, state.server) {
                    (true, ..) => return,
                    (_, Mode::Cut, _) => {}
                    (_, _, None) => state.streams.push(near),
                    (_, _, Some(server)) => {
                        let Ok(far) = connect_from(ip, server) else { continue };
                        for (from, to, is_call) in [(&near, &far, true), (&far, &near, false)] {
                            let ends = [from, to].map(|end| end.try_clone().unwrap());
                            let shared = shared.clone();
                            thread::spawn(move || pass_on(ends, is_call, &shared));
                        }
                        state.streams.extend([near, far]);
                    }
                }
            }
        });
        relay
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn lead_to(&self, server: SocketAddr) {
        let mut state = self.state();
        (state.server, state.mode) = (Some(server), Mode::Open);
    }

    pub fn set(&self, mode: Mode) {
        self.state().set(mode);
    }

    pub fn mode(&self) -> Mode {
        self.state().mode
    }

    /// How many it has passed on.
    pub fn calls(&self) -> usize {
        self.state().calls
    }

    pub fn has_been_dialled(&self) -> bool {
        !self.state().streams.is_empty()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set(Mode::Cut);
        self.state().is_closing = true;
        TcpStream::connect(self.address).ok();
    }
}

/// So that the server sees each path come from another address.
fn connect_from(ip: IpAddr, server: SocketAddr) -> std::io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::new(ip, 0).into())?;
    socket.connect(&server.into())?;
    Ok(socket.into())
}

fn pass_on([mut from, mut to]: [TcpStream; 2], is_call: bool, shared: &Mutex<State>) {
    to.set_nodelay(true).ok();
    while let Some(message) = read_call(&mut from) {
        let mut state = shared.lock().unwrap();
        match state.mode {
            Mode::LosesReply if !is_call => state.set(Mode::Cut),
            Mode::Silent | Mode::Cut => {}
            Mode::Open | Mode::LosesReply => {
                state.calls += usize::from(is_call);
                drop(state);
                to.write_all(&record(&message)).ok();
            }
        }
    }
    to.shutdown(Shutdown::Both).ok();
}
