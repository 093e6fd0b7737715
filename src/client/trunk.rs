//! One connection to one address, and what is asked on it before and beside the caller's work.

use std::net::IpAddr;
use std::time::Duration;

use super::connection::Connection;
use super::dial::Endpoint;
use super::error::{Cause, Error, Result};
use super::handle::Handle;
use super::location::{Location, Place, Question};
use super::options::{Context, Options, Patience};
use super::reply::Reply;
use crate::proto::{Attr, AttrValues, Bitmap, ClientId, Fsid, Op, OpCode, Status};
use crate::rpc::Refusal;

const MAX_IO_BYTES: u64 = 1 << 20;
/// For a server that does not state its limits.
const MODEST_IO_BYTES: u64 = 32 << 10;
/// For a server that does not state its lease, as it must. It errs on the short side.
const MODEST_LEASE_SECONDS: u32 = 10;

pub(super) const GET_LOCATIONS: Op<'static> =
    Op::GetAttr(Bitmap::of(&[Attr::Fsid, Attr::FsLocations]));

pub(super) struct Trunk {
    pub connection: Connection,
    pub endpoint: Endpoint,
    pub place: Place,
}

/// What a file system's server allows.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub lease: Duration,
    pub read_bytes: usize,
    pub write_bytes: usize,
}

/// An object on a path, and the file system that it is in.
#[derive(Clone, Debug)]
pub(super) struct Step {
    pub handle: Handle,
    pub fsid: Option<Fsid>,
    pub limits: Limits,
}

impl Step {
    pub const OPS: [Op<'static>; 2] = [
        Op::GetFh,
        Op::GetAttr(Bitmap::of(&[Attr::Fsid, Attr::LeaseTime, Attr::MaxRead, Attr::MaxWrite])),
    ];

    /// Reads the results of [`Self::OPS`]. `None` if the file system is absent (RFC 7530 §8.7.1).
    pub fn read(reply: &mut Reply<'_>) -> Result<Option<Self>> {
        let handle = match reply.take(OpCode::GetFh) {
            Err(error) if error.status() == Some(Status::Moved) => return Ok(None),
            handle => Handle::from_wire(handle?),
        };
        let values = AttrValues::parse(reply.take(OpCode::GetAttr)?)?;
        let io_bytes = |limit: Option<u64>| {
            limit.filter(|bytes| *bytes != 0).unwrap_or(MODEST_IO_BYTES).min(MAX_IO_BYTES) as usize
        };
        let lease_seconds = values.lease_time.unwrap_or(MODEST_LEASE_SECONDS).max(1);
        let limits = Limits {
            lease: Duration::from_secs(lease_seconds.into()),
            read_bytes: io_bytes(values.max_read),
            write_bytes: io_bytes(values.max_write),
        };
        Ok(Some(Self { handle, fsid: values.fsid, limits }))
    }
}

/// Where a path leads.
pub(super) enum Walk {
    /// The server's root, and a step for each name.
    Present(Vec<Step>),
    Absent(Vec<Location>),
}

impl Trunk {
    pub fn ip(&self) -> IpAddr {
        self.endpoint.address.ip()
    }

    /// [`Self::call_as_is`], in a session if the version has those.
    pub fn call<T>(
        &mut self,
        cx: &Context,
        ops: &[Op<'_>],
        read: impl Fn(&mut Reply<'_>) -> Result<T>,
    ) -> Result<T> {
        self.join_session(cx)?;
        self.call_as_is(cx, ops, read)
    }

    /// Sends `ops` and hands the reply to `read`, again while that fails with DELAY or GRACE.
    pub fn call_as_is<T>(
        &mut self,
        cx: &Context,
        ops: &[Op<'_>],
        read: impl Fn(&mut Reply<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut patience = Patience::new(cx.options.retry_for);
        loop {
            match read(&mut self.connection.compound(ops)?) {
                Err(error) if asks_for_patience(&error) && patience.wait(cx) => {}
                outcome => return outcome,
            }
        }
    }

    /// If the server turns an ordinary TCP source port away, changes to one below 1024.
    pub fn walk(&mut self, cx: &Context, path: &[Box<[u8]>]) -> Result<Walk> {
        match self.walk_from_this_port(cx, path) {
            Err(error) if may_mean_wrong_port(&error) => {
                self.connection = self.endpoint.connect_privileged(error)?;
                self.walk_from_this_port(cx, path)
            }
            outcome => outcome,
        }
    }

    /// The same for SETCLIENTID and EXCHANGE_ID, which have only NFS4ERR_CLID_INUSE to say so.
    pub fn register<T>(&mut self, attempt: impl Fn(&mut Self) -> Result<T>) -> Result<T> {
        match attempt(self) {
            Err(error) if error.status() == Some(Status::ClidInUse) => {
                self.connection = self.endpoint.connect_privileged(error)?;
                attempt(self)
            }
            outcome => outcome,
        }
    }

    /// A call for each name, since servers limit the length of a COMPOUND.
    fn walk_from_this_port(&mut self, cx: &Context, path: &[Box<[u8]>]) -> Result<Walk> {
        let mut steps: Vec<Step> = Vec::new();
        for depth in 0..=path.len() {
            let Some(dir) = steps.last() else {
                match self.step(cx, &[Op::PutRootFh])? {
                    Some(root) => steps.push(root),
                    None => return self.absent(cx, &[Op::PutRootFh], path, 0),
                }
                continue;
            };
            let name = &path[depth - 1];
            let way = [dir.handle.put(), Op::Lookup(name)];
            match self.step(cx, &way) {
                Ok(Some(step)) => steps.push(step),
                Ok(None) => return self.absent(cx, &way, path, depth),
                // The directory has left since the last call.
                Err(error) if error.status() == Some(Status::Moved) => {
                    return self.absent(cx, &way[..1], path, depth - 1);
                }
                Err(error) => return Err(error.about(name)),
            }
        }
        Ok(Walk::Present(steps))
    }

    fn step(&mut self, cx: &Context, way: &[Op<'_>]) -> Result<Option<Step>> {
        self.call(cx, &[way, &Step::OPS].concat(), |reply| Step::read(pass(reply, way)?))
    }

    fn absent(
        &mut self,
        cx: &Context,
        way: &[Op<'_>],
        path: &[Box<[u8]>],
        depth: usize,
    ) -> Result<Walk> {
        self.locations(cx, way, None, path, depth).map(Walk::Absent)
    }

    /// The locations of `path`, whose first `depth` names lead where `way` does. With `client`,
    /// this tells the server that the client knows of a move (RFC 7931 §6.1.3). A `way` that ends
    /// in GETFH fails if the file system is absent, and so tells it nothing.
    pub fn locations(
        &mut self,
        cx: &Context,
        way: &[Op<'_>],
        client: Option<ClientId>,
        path: &[Box<[u8]>],
        depth: usize,
    ) -> Result<Vec<Location>> {
        let renew = client.and_then(|client| cx.renewal(client));
        let ops = [way, &[GET_LOCATIONS], renew.as_slice()].concat();
        let (place, endpoint) = (self.place.clone(), self.endpoint);
        let question = Question {
            path,
            depth,
            is_present: matches!(way.last(), Some(Op::GetFh)),
            place: &place,
            port: endpoint.address.port(),
            transport: endpoint.transport,
        };
        self.call(cx, &ops, |reply| read_locations(pass(reply, way)?, &question, &cx.options))
    }
}

fn read_locations(
    reply: &mut Reply<'_>,
    question: &Question<'_>,
    options: &Options,
) -> Result<Vec<Location>> {
    let answer = AttrValues::parse(reply.take(OpCode::GetAttr)?)?.fs_locations;
    Ok(answer.map(|answer| question.locations(answer, options)).unwrap_or_default())
}

/// Passes the results of operations that lead to an object.
fn pass<'r, 'a>(reply: &'r mut Reply<'a>, way: &[Op<'_>]) -> Result<&'r mut Reply<'a>> {
    for op in way {
        reply.skip(op.code())?;
        if matches!(op, Op::GetFh) {
            reply.body::<crate::proto::Handle<'_>>()?;
        }
    }
    Ok(reply)
}

pub(super) fn asks_for_patience(error: &Error) -> bool {
    matches!(error.status(), Some(Status::Delay | Status::Grace))
}

/// Servers differ in how they turn an unprivileged port away, and some just hide the export.
fn may_mean_wrong_port(error: &Error) -> bool {
    matches!(
        error.cause(),
        Cause::Closed
            | Cause::Refused(Refusal::Auth(_))
            | Cause::Status(_, Status::Perm | Status::Access | Status::NoEnt | Status::WrongSec)
    )
}
