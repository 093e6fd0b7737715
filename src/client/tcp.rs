//! RPC over TCP.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::batch::Batch;
use super::error::{Cause, Error, Result};
use super::records::Records;
use super::transport::{Carrier, MAX_REPLY_BYTES};

/// The ports that the Linux client uses, clear of the well-known services.
const PRIVILEGED_PORTS: Range<u16> = 665..1024;
const MAX_SLICES_PER_SEND: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SourcePort {
    Any,
    Privileged,
}

pub(super) struct Tcp {
    socket: Socket,
    records: Records,
}

impl Tcp {
    pub fn connect(server: SocketAddr, source: SourcePort, timeout: Duration) -> Result<Self> {
        let socket = match source {
            SourcePort::Any => new_socket(server)
                .and_then(|socket| dial(socket, server, timeout))
                .map_err(|error| Cause::Connect(server, error))?,
            SourcePort::Privileged => dial_privileged(server, timeout)?,
        };
        Ok(Self { socket, records: Records::default() })
    }
}

fn new_socket(server: SocketAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address(server), Type::STREAM, None)
}

fn dial(socket: Socket, server: SocketAddr, timeout: Duration) -> io::Result<Socket> {
    socket.connect_timeout(&server.into(), timeout)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn dial_privileged(server: SocketAddr, timeout: Duration) -> Result<Socket, Cause> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    for port in PRIVILEGED_PORTS.rev() {
        let socket = new_socket(server).map_err(|error| Cause::Connect(server, error))?;
        // Lets a port serve again while an old connection of it is in TIME_WAIT.
        socket.set_reuse_address(true).map_err(Cause::Io)?;
        match socket.bind(&SocketAddr::new(any, port).into()) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => continue,
            bound => bound.map_err(Cause::PrivilegedPort)?,
        }
        match dial(socket, server, timeout) {
            // This port is connected to this server already.
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {}
            dialed => return dialed.map_err(|error| Cause::Connect(server, error)),
        }
    }
    Err(Cause::PrivilegedPort(ErrorKind::AddrInUse.into()))
}

/// `None` if the socket is not ready.
fn progress(outcome: io::Result<usize>) -> Result<Option<usize>> {
    match outcome {
        Ok(0) => Err(Cause::Closed.into()),
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) => match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(None),
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Err(Cause::Closed.into()),
            _ => Err(Error::from(Cause::Io(error))),
        },
    }
}

impl AsFd for Tcp {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Carrier for Tcp {
    fn send(&mut self, calls: &mut Batch<'_>) -> Result<()> {
        while !calls.is_empty() {
            let mut slices = [IoSlice::new(&[]); MAX_SLICES_PER_SEND];
            let mut count = 0;
            for (slice, segment) in slices.iter_mut().zip(calls.unsent()) {
                *slice = IoSlice::new(segment);
                count += 1;
            }
            let sent = self.socket.send_vectored_with_flags(&slices[..count], libc::MSG_NOSIGNAL);
            let Some(bytes) = progress(sent)? else { break };
            calls.mark_sent(bytes);
        }
        Ok(())
    }

    fn fill(&mut self, replies_due: usize) -> Result<()> {
        // One more than is due leaves room for the marks.
        if self.records.held_bytes() > (replies_due + 1).saturating_mul(MAX_REPLY_BYTES) {
            return Err(Cause::Protocol("more than it was asked for").into());
        }
        if let Some(bytes) = progress(self.socket.read(self.records.spare()))? {
            self.records.filled(bytes);
        }
        Ok(())
    }

    fn advance(&mut self) -> Result<bool> {
        self.records.advance()
    }

    fn reply(&self) -> &[u8] {
        self.records.current()
    }
}
