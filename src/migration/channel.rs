//! The connection between two servers: authenticated and encrypted from the key that they share
//! (RFC 7931 §8.5), by the Noise protocol.
//!
//! A frame is a length of two bytes and a Noise message. After the handshake, a message of ours is
//! a frame with its length in eight bytes, then as many frames as it takes.

use std::io::{self, BufReader, ErrorKind, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use snow::resolvers::{CryptoResolver, DefaultResolver};
use snow::{HandshakeState, TransportState};
use socket2::{Domain, Socket, Type};

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
/// It has the version of the protocol. Peers whose prologues differ fail as with a wrong key.
const PROLOGUE: &[u8] = b"trunkline migration 1";
const MAX_FRAME_BYTES: usize = u16::MAX as usize;
const TAG_BYTES: usize = 16;
/// Above the most state that a table holds.
pub(crate) const MAX_MESSAGE_BYTES: u64 = 4 << 30;
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const MIN_SECRET_BYTES: usize = 16;
const MAX_SECRET_BYTES: u64 = 64 << 10;

/// The secret that peers share.
#[derive(Clone)]
pub struct Key([u8; 32]);

/// Why there is no [`Key`]. Each message has the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message says what it is")]
pub enum KeyError {
    #[error("cannot read {}: {source}. {KEY_REMEDY}", path.display())]
    #[non_exhaustive]
    Unreadable { path: PathBuf, source: io::Error },

    #[error("a key has {MIN_SECRET_BYTES} to {MAX_SECRET_BYTES} bytes. {KEY_REMEDY}")]
    Length,
}

const KEY_REMEDY: &str =
    "Make one with `head -c 32 /dev/urandom | base64`, and give each peer a copy";

impl Key {
    /// From at least 16 bytes that nobody can guess. White space around them does not count.
    pub fn new(secret: &[u8]) -> Result<Self, KeyError> {
        let secret = secret.trim_ascii();
        if secret.len() < MIN_SECRET_BYTES || secret.len() as u64 > MAX_SECRET_BYTES {
            return Err(KeyError::Length);
        }
        let (mut key, choice) = ([0; 32], snow::params::HashChoice::Blake2s);
        let mut hash = DefaultResolver.resolve_hash(&choice).expect("the feature is on");
        hash.input(secret);
        hash.result(&mut key);
        Ok(Self(key))
    }

    /// The same from a file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        let (path, mut secret) = (path.as_ref(), Vec::new());
        std::fs::File::open(path)
            .and_then(|file| file.take(2 * MAX_SECRET_BYTES).read_to_end(&mut secret))
            .map_err(|source| KeyError::Unreadable { path: path.into(), source })?;
        Self::new(&secret)
    }

    fn handshake(&self, initiates: bool) -> io::Result<HandshakeState> {
        let builder = snow::Builder::new(PATTERN.parse().map_err(io::Error::other)?);
        let builder = builder.psk(0, &self.0).and_then(|builder| builder.prologue(PROLOGUE));
        let built = builder.and_then(if initiates {
            snow::Builder::build_initiator
        } else {
            snow::Builder::build_responder
        });
        built.map_err(io::Error::other)
    }
}

/// A socket whose reads and writes fail from a moment on.
struct Wire {
    socket: Socket,
    deadline: Instant,
}

impl Wire {
    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.as_millis() == 0 { Err(ErrorKind::TimedOut.into()) } else { Ok(Some(left)) }
    }

    fn write_all(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            self.socket.set_write_timeout(self.time_left()?)?;
            match self.socket.send_with_flags(bytes, libc::MSG_NOSIGNAL) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                sent => bytes = &bytes[sent?..],
            }
        }
        Ok(())
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.time_left()?)?;
        self.socket.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => ErrorKind::TimedOut.into(),
            _ => error,
        })
    }
}

struct Frames {
    wire: BufReader<Wire>,
    frame: Vec<u8>,
}

impl Frames {
    fn new(socket: Socket) -> io::Result<Self> {
        socket.set_tcp_nodelay(true)?;
        let wire = BufReader::new(Wire { socket, deadline: Instant::now() + HANDSHAKE_TIME });
        Ok(Self { wire, frame: vec![0; 2 + MAX_FRAME_BYTES] })
    }

    fn send(
        &mut self,
        seal: impl FnOnce(&mut [u8]) -> Result<usize, snow::Error>,
    ) -> io::Result<()> {
        let len = seal(&mut self.frame[2..]).map_err(io::Error::other)?;
        self.frame[..2].copy_from_slice(&(len as u16).to_be_bytes());
        self.wire.get_ref().write_all(&self.frame[..2 + len])
    }

    fn receive(&mut self) -> io::Result<&[u8]> {
        let mut len = [0; 2];
        self.wire.read_exact(&mut len)?;
        let frame = &mut self.frame[..u16::from_be_bytes(len).into()];
        self.wire.read_exact(frame).map(|()| &*frame)
    }
}

fn not_a_peer<E>(_: E) -> io::Error {
    io::Error::new(
        ErrorKind::PermissionDenied,
        "it has another key, or is no Trunkline of this version",
    )
}

pub(crate) struct Channel {
    frames: Frames,
    noise: TransportState,
}

impl Channel {
    /// [`ErrorKind::PermissionDenied`] if the other end does not have the key.
    pub fn connect(peer: SocketAddr, key: &Key) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(peer), Type::STREAM, None)?;
        socket.connect_timeout(&peer.into(), HANDSHAKE_TIME)?;
        let (mut frames, mut noise) = (Frames::new(socket)?, key.handshake(true)?);
        frames.send(|frame| noise.write_message(&[], frame))?;
        noise.read_message(frames.receive()?, &mut []).map_err(not_a_peer)?;
        Ok(Self { frames, noise: noise.into_transport_mode().map_err(io::Error::other)? })
    }

    /// The handshake can be a replay. A message that is received afterwards cannot.
    pub fn accept(socket: Socket, key: &Key) -> io::Result<Self> {
        let (mut frames, mut noise) = (Frames::new(socket)?, key.handshake(false)?);
        if let Err(error) = noise.read_message(frames.receive()?, &mut []) {
            // An empty frame tells the other end that the key is the matter, and not the network.
            return frames.send(|_| Ok(0)).and(Err(not_a_peer(error)));
        }
        frames.send(|frame| noise.write_message(&[], frame))?;
        Ok(Self { frames, noise: noise.into_transport_mode().map_err(io::Error::other)? })
    }

    pub fn send(&mut self, message: &[u8], limit: Duration) -> io::Result<()> {
        self.frames.wire.get_mut().deadline = Instant::now() + limit;
        let len = (message.len() as u64).to_be_bytes();
        let mut pieces =
            std::iter::once(&len[..]).chain(message.chunks(MAX_FRAME_BYTES - TAG_BYTES));
        pieces
            .try_for_each(|piece| self.frames.send(|frame| self.noise.write_message(piece, frame)))
    }

    pub fn receive(&mut self, limit: Duration) -> io::Result<Vec<u8>> {
        self.frames.wire.get_mut().deadline = Instant::now() + limit;
        let mut message = Vec::new();
        self.receive_frame(&mut message)?;
        let len = <[u8; 8]>::try_from(&message[..]).map(u64::from_be_bytes).ok();
        let len = len.filter(|&len| len <= MAX_MESSAGE_BYTES).ok_or(ErrorKind::InvalidData)?;
        message.clear();
        while (message.len() as u64) < len {
            self.receive_frame(&mut message)?;
        }
        Ok(message)
    }

    fn receive_frame(&mut self, message: &mut Vec<u8>) -> io::Result<()> {
        let (frame, start) = (self.frames.receive()?, message.len());
        message.resize(start + frame.len(), 0);
        let opened = self.noise.read_message(frame, &mut message[start..]);
        let altered =
            |_| io::Error::new(ErrorKind::InvalidData, "a message was altered on its way");
        message.truncate(start + opened.map_err(altered)?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_message_can_neither_be_read_nor_altered_on_its_way() {
        const SECRET: &[u8] = b"the name of a client";
        let key = Key::new(b"the secret of these peers").unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (mut sender, mut receiver) = std::thread::scope(|scope| {
            let sender = scope.spawn(|| Channel::connect(listener.local_addr().unwrap(), &key));
            let receiver = Channel::accept(listener.accept().unwrap().0.into(), &key).unwrap();
            (sender.join().unwrap().unwrap(), receiver)
        });
        let tap = |channel: &Channel| {
            TcpStream::from(channel.frames.wire.get_ref().socket.try_clone().unwrap())
        };
        let limit = Duration::from_secs(60);
        for flip in [0, 1] {
            sender.send(SECRET, limit).unwrap();
            let mut bytes = [0; 2 * (2 + TAG_BYTES) + 8 + SECRET.len()];
            tap(&receiver).read_exact(&mut bytes).unwrap();
            assert!(!bytes.windows(SECRET.len()).any(|window| window == SECRET));
            bytes[bytes.len() - TAG_BYTES - 1] ^= flip;
            tap(&sender).write_all(&bytes).unwrap();
            let expected =
                if flip == 0 { Ok(SECRET.to_vec()) } else { Err(ErrorKind::InvalidData) };
            assert_eq!(receiver.receive(limit).map_err(|error| error.kind()), expected);
        }
    }
}
