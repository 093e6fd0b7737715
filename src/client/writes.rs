//! Writing and committing. Data is kept until it is stable, since a restart or a move changes the
//! write verifier, and then it has to be sent again (RFC 7530 §16.3.5).

use super::error::{Cause, Result};
use super::files::{File, check_range};
use super::session::Client;
use crate::proto::{CommitArgs, Op, OpCode, Stability, Verifier, WriteArgs, WriteOk};

/// How much of one file is kept before it is committed unasked.
const MAX_UNSTABLE_BYTES: usize = 16 << 20;
const MAX_REWRITES: usize = 3;

/// What has been written since the last commit, in order.
#[derive(Default)]
pub(super) struct Unstable {
    writes: Vec<(u64, Box<[u8]>)>,
    held_bytes: usize,
    /// The one that all of them came back with, if there is one.
    verifier: Option<Verifier>,
}

impl Unstable {
    fn note(&mut self, offset: u64, data: &[u8], written: WriteOk) {
        // A stable write is kept behind unstable ones, which would undo it if sent again alone.
        if self.writes.is_empty() && written.committed != Stability::Unstable {
            return;
        }
        let is_alike = self.writes.is_empty() || self.verifier == Some(written.verifier);
        self.verifier = is_alike.then_some(written.verifier);
        self.held_bytes += size_of::<(u64, Box<[u8]>)>() + data.len();
        self.writes.push((offset, data.into()));
    }
}

impl Client {
    /// Writes all of `data` at `offset`. It is safe only after [`Client::commit`] or
    /// [`Client::close`].
    pub fn write(&mut self, file: &mut File, offset: u64, data: &[u8]) -> Result<()> {
        check_range(offset, data.len())?;
        for (index, part) in data.chunks(MAX_UNSTABLE_BYTES).enumerate() {
            self.send_writes(file, offset + (index * MAX_UNSTABLE_BYTES) as u64, part)?;
            if self.opens.get(file.key)?.unstable.held_bytes > MAX_UNSTABLE_BYTES {
                self.commit(file)?;
            }
        }
        Ok(())
    }

    fn send_writes(&mut self, file: &File, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let count = self.run_on(file, |route, open| {
                let data = &data[..data.len().min(route.mount.limits.write_bytes)];
                let (stateid, stability) = (open.state.stateid, Stability::Unstable);
                let write = Op::Write(WriteArgs { stateid, offset, stability, data });
                let mut reply = route.send(&[open.handle.put(), write])?;
                let written: WriteOk = reply.skip(OpCode::PutFh)?.take(OpCode::Write)?;
                let count = written.count as usize;
                if !(1..=data.len()).contains(&count) {
                    return Err(Cause::Protocol("a WRITE result of an impossible length").into());
                }
                open.unstable.note(offset, &data[..count], written);
                Ok(count)
            })?;
            (offset, data) = (offset + count as u64, &data[count..]);
        }
        Ok(())
    }

    /// Puts what was written on stable storage, and first sends again what the server may have lost.
    pub fn commit(&mut self, file: &mut File) -> Result<()> {
        for rewrites in 0.. {
            let verifier: Verifier = self.run_on(file, |route, open| {
                let ops = [open.handle.put(), Op::Commit(CommitArgs { offset: 0, count: 0 })];
                route.send(&ops)?.skip(OpCode::PutFh)?.take(OpCode::Commit)
            })?;
            let kept = std::mem::take(&mut self.opens.get(file.key)?.unstable);
            if kept.writes.is_empty() || kept.verifier == Some(verifier) {
                return Ok(());
            }
            if rewrites == MAX_REWRITES {
                break;
            }
            let mut writes = kept.writes.iter();
            if let Err(error) = writes.try_for_each(|(at, data)| self.send_writes(file, *at, data))
            {
                self.opens.get(file.key)?.unstable = Unstable { verifier: None, ..kept };
                return Err(error);
            }
        }
        Err(Cause::WritesLost.into())
    }

    pub(super) fn commit_if_needed(&mut self, file: &mut File) -> Result<()> {
        if self.opens.get(file.key)?.unstable.writes.is_empty() {
            Ok(())
        } else {
            self.commit(file)
        }
    }
}
