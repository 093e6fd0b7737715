//! The far side of the socket. It stands in for an appliance's storage: it keeps its files in memory,
//! and holds each reply back as a disk or a network would.

use std::io::{Read, Write};
use std::ops::ControlFlow;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use trunkline::backend::{
    Backend, Caller, Context, Durability, Kind, Memory, NewObject, ObjectId, Result, Rights,
};

use crate::wire::{Entry, Op, Wire, put_frame, take_frame};

const MAX_READ_BYTES: u32 = 1 << 20;

#[derive(Default)]
pub struct Storage {
    memory: Memory,
    pub latency_millis: AtomicU64,
    /// The calls that it has taken and not answered.
    pub in_flight: AtomicUsize,
}

/// Decodes the arguments of `work`, and encodes its result.
fn run<A: Wire, T: Wire>(
    (input, out): (&mut Bytes, &mut BytesMut),
    work: impl FnOnce(A) -> Result<T>,
) -> Option<()> {
    A::get(input).map(|arguments| work(arguments).put(out))
}

impl Storage {
    pub fn serve(self: Arc<Self>, listener: &UnixListener) {
        for socket in listener.incoming().flatten() {
            let storage = self.clone();
            thread::spawn(move || storage.converse(&socket));
        }
    }

    fn converse(&self, mut socket: &UnixStream) {
        let (replies, due_replies) = mpsc::channel::<(Instant, BytesMut)>();
        thread::scope(|scope| {
            scope.spawn(move || {
                for (due, reply) in due_replies {
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    self.in_flight.fetch_sub(1, Relaxed);
                    socket.write_all(&reply).ok();
                }
            });
            let (replies, mut input, mut chunk) = (replies, BytesMut::new(), vec![0; 256 << 10]);
            while let Ok(frame) = take_frame(&mut input) {
                let Some((number, mut request)) = frame else {
                    let Ok(len @ 1..) = socket.read(&mut chunk) else { break };
                    input.extend_from_slice(&chunk[..len]);
                    continue;
                };
                // A malformed request gets an empty reply, which the back end takes as an error.
                let mut reply = BytesMut::new();
                put_frame(&mut reply, number, |out| self.answer(&mut request, out).unwrap_or(()));
                self.in_flight.fetch_add(1, Relaxed);
                let latency = Duration::from_millis(self.latency_millis.load(Relaxed));
                replies.send((Instant::now() + latency, reply)).ok();
            }
        });
    }

    fn answer(&self, input: &mut Bytes, out: &mut BytesMut) -> Option<()> {
        let (op, uid, gid, groups): (Op, _, _, Vec<u32>) = Wire::get(input)?;
        let (fs, cx, io) =
            (&self.memory, &Context::blocking(Caller::new(uid, gid, &groups)), (input, out));
        let attributes = |id: &ObjectId| fs.attributes(cx, id).ok();
        match op {
            Op::Root => {
                Result::Ok(fs.root()).put(io.1);
                Some(())
            }
            Op::Usage => run(io, |id| fs.usage_at(cx, &id)),
            Op::Attributes => run(io, |id| fs.attributes(cx, &id)),
            Op::SetAttributes => run(io, |(id, changes)| fs.set_attributes(cx, &id, &changes)),
            Op::Access => run(io, |(id, wanted)| {
                fs.access(cx, &id, Rights::from_bits_truncate(wanted)).map(|rights| rights.bits())
            }),
            Op::Lookup => run(io, |(dir, name): (_, Bytes)| {
                fs.lookup(cx, &dir, &name)
                    .map(|found| (found.id, found.kind, attributes(&found.id)))
            }),
            Op::Parent => run(io, |dir| fs.parent(cx, &dir)),
            Op::ReadDir => run(io, |(dir, cookie, details, count): (_, _, _, u32)| {
                let mut entries = Vec::<Entry>::new();
                let at_end = fs.read_dir(cx, &dir, cookie, details, &mut |entry| {
                    let details =
                        entry.details.map(|it| it.map(|(id, attributes)| (*id, *attributes)));
                    entries.push((Bytes::copy_from_slice(entry.name), entry.cookie, details));
                    let is_full = entries.len() >= count as usize;
                    if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                })?;
                Ok((entries, at_end))
            }),
            Op::ReadLink => run(io, |link| fs.read_link(cx, &link)),
            Op::Create => run(
                io,
                |(dir, name, (kind, text, device), initial): (_, Bytes, (_, Bytes, _), _)| {
                    let new = match kind {
                        Kind::File => NewObject::File,
                        Kind::Directory => NewObject::Directory,
                        Kind::Symlink => NewObject::Symlink(&text),
                        Kind::BlockDevice => NewObject::BlockDevice(device),
                        Kind::CharDevice => NewObject::CharDevice(device),
                        Kind::Socket => NewObject::Socket,
                        Kind::Fifo => NewObject::Fifo,
                    };
                    fs.create(cx, &dir, &name, new, &initial)
                        .map(|made| (made, attributes(&made.id)))
                },
            ),
            Op::Link => run(io, |(id, dir, name): (_, _, Bytes)| fs.link(cx, &id, &dir, &name)),
            Op::Remove => run(io, |(dir, name): (_, Bytes)| fs.remove(cx, &dir, &name)),
            Op::Rename => run(io, |(from_dir, from, to_dir, to): (_, Bytes, _, Bytes)| {
                fs.rename(cx, &from_dir, &from, &to_dir, &to)
            }),
            Op::Read => run(io, |(file, offset, len): (_, _, u32)| {
                let mut data = vec![0; len.min(MAX_READ_BYTES) as usize];
                let outcome = fs.read(cx, &file, offset, &mut data)?;
                data.truncate(outcome.len);
                Ok((Bytes::from(data), outcome.at_end))
            }),
            Op::Write => run(io, |(file, offset, data, must_sync): (_, _, Bytes, bool)| {
                let len = fs.write(cx, &file, offset, &data)?;
                let is_stable = must_sync && fs.sync(cx, &file, Durability::Full).is_ok();
                Ok((len as u32, is_stable, attributes(&file)))
            }),
            Op::SetSize => run(io, |(file, size)| fs.set_size(cx, &file, size)),
            Op::Sync => run(io, |id| fs.sync(cx, &id, Durability::Full)),
        }
    }
}
