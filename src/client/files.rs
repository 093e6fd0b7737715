//! Opening, reading, writing and closing.

use super::error::{Cause, Result};
use super::names::mode_only;
use super::owner::Owner;
use super::session::Client;
use super::types::{Access, Handle};
use crate::proto::{
    CloseArgs, CommitArgs, CreateHow, Delegation, Op, OpCode, OpenArgs, OpenClaim, OpenConfirmArgs,
    OpenOk, ReadArgs, ReadOk, Stability, StateId, Verifier, WriteArgs, WriteOk, open_flag, share,
};

/// An open file, for use with the [`Client`] that opened it. Each has its own open-owner and
/// lock-owner, so two of the same file are independent and their locks conflict. Dropping one
/// leaves the file open on the server until the lease ends: use [`Client::close`].
#[derive(Debug)]
#[must_use = "the file stays open until it is given to `Client::close`"]
pub struct File {
    pub(super) handle: Handle,
    pub(super) owner: Owner,
    pub(super) stateid: StateId,
    pub(super) locks: Option<(Owner, StateId)>,
    uncommitted: Uncommitted,
}

impl File {
    /// The file's handle.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }
}

/// Under which write verifier the server holds data that is not yet stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Uncommitted {
    Nothing,
    Under(Verifier),
    UnderSeveral,
}

/// What has to be done after an OPEN before the file is just open.
#[derive(Clone, Copy, Debug)]
pub(super) struct Opened {
    pub stateid: StateId,
    pub needs_confirm: bool,
    pub delegation: Option<StateId>,
}

impl From<OpenOk<'_>> for Opened {
    fn from(open: OpenOk<'_>) -> Self {
        Self {
            stateid: open.stateid,
            needs_confirm: open.flags & open_flag::CONFIRM != 0,
            delegation: match open.delegation {
                Delegation::None => None,
                Delegation::Read(delegation) => Some(delegation.stateid),
                Delegation::Write(delegation) => Some(delegation.stateid),
            },
        }
    }
}

impl Client {
    /// Opens a file that exists.
    pub fn open(&mut self, dir: &Handle, name: impl AsRef<[u8]>, access: Access) -> Result<File> {
        let access = match access {
            Access::Read => share::READ,
            Access::Write => share::WRITE,
            Access::ReadWrite => share::BOTH,
        };
        self.open_with(dir, name.as_ref(), access, None).map_err(|error| error.about(name))
    }

    /// Makes a file and opens it for reading and writing. Fails if the name is taken.
    pub fn create(&mut self, dir: &Handle, name: impl AsRef<[u8]>, mode: u32) -> Result<File> {
        let mode = mode.to_be_bytes();
        let how = Some(CreateHow::Guarded(mode_only(&mode)));
        self.open_with(dir, name.as_ref(), share::BOTH, how).map_err(|error| error.about(name))
    }

    fn open_with(
        &mut self,
        dir: &Handle,
        name: &[u8],
        access: u32,
        create: Option<CreateHow<'_>>,
    ) -> Result<File> {
        let mut owner = self.idle_owners.pop().unwrap_or_else(|| self.new_owner());
        let (opened, handle) = self.link.retry(|connection| {
            let args = OpenArgs {
                seqid: owner.seqid.0,
                access,
                deny: share::NONE,
                owner: owner.id.wire(),
                create,
                claim: OpenClaim::Null(name),
            };
            let mut reply = connection.compound(&[dir.put(), Op::Open(args), Op::GetFh])?;
            let opened = Opened::from(owner.seqid.settle::<OpenOk<'_>>(&mut reply, OpCode::Open)?);
            // Whatever becomes of GETFH, OPEN must not be repeated.
            Ok((opened, reply.take(OpCode::GetFh).map(Handle::from_wire)))
        })?;
        let handle = handle.or_else(|_| self.lookup(dir, name))?;

        let mut stateid = opened.stateid;
        if opened.needs_confirm {
            stateid = self.link.retry(|connection| {
                let confirm = Op::OpenConfirm(OpenConfirmArgs { stateid, seqid: owner.seqid.0 });
                let mut reply = connection.compound(&[handle.put(), confirm])?;
                owner.seqid.settle(&mut reply, OpCode::OpenConfirm)
            })?;
        }
        if let Some(delegation) = opened.delegation {
            // No recall can reach this client. The open stands even if the server refuses.
            unless_status(self.link.call(&[handle.put(), Op::DelegReturn(delegation)], |reply| {
                reply.skip(OpCode::PutFh)?.take(OpCode::DelegReturn)
            }))?;
        }
        Ok(File { handle, owner, stateid, locks: None, uncommitted: Uncommitted::Nothing })
    }

    /// Commits what was written, releases the file's locks and closes it.
    pub fn close(&mut self, mut file: File) -> Result<()> {
        let committed = match file.uncommitted {
            Uncommitted::Nothing => Ok(()),
            _ => self.commit(&mut file),
        };
        let closed = self.release_locks(&mut file).and_then(|()| {
            self.link.retry(|connection| {
                let close = CloseArgs { seqid: file.owner.seqid.0, stateid: file.stateid };
                let mut reply = connection.compound(&[file.handle.put(), Op::Close(close)])?;
                file.owner.seqid.settle::<StateId>(&mut reply, OpCode::Close).map(drop)
            })
        });
        if closed.is_ok() && file.owner.id.client == self.id {
            self.idle_owners.push(file.owner);
        }
        committed.and(closed)
    }

    /// Fills `buffer` from `offset` on. Returns how many bytes were read, which are fewer only at
    /// the end of the file.
    pub fn read(&mut self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        check_range(offset, buffer.len())?;
        let mut done = 0;
        while done < buffer.len() {
            let count = (buffer.len() - done).min(self.max_read_bytes);
            let args = ReadArgs {
                stateid: file.stateid,
                offset: offset + done as u64,
                count: count as u32,
            };
            let at_end = self.link.retry(|connection| {
                let mut reply = connection.compound(&[file.handle.put(), Op::Read(args)])?;
                let ReadOk { eof, data } = reply.skip(OpCode::PutFh)?.take(OpCode::Read)?;
                if data.len() > count || (data.is_empty() && !eof) {
                    return Err(Cause::Protocol("a READ result of an impossible length").into());
                }
                buffer[done..done + data.len()].copy_from_slice(data);
                done += data.len();
                Ok(eof)
            })?;
            if at_end {
                break;
            }
        }
        Ok(done)
    }

    /// Writes all of `data` at `offset`. It is safe only after [`Client::commit`] or
    /// [`Client::close`].
    pub fn write(&mut self, file: &mut File, offset: u64, data: &[u8]) -> Result<()> {
        check_range(offset, data.len())?;
        let mut done = 0;
        while done < data.len() {
            let args = WriteArgs {
                stateid: file.stateid,
                offset: offset + done as u64,
                stability: Stability::Unstable,
                data: &data[done..data.len().min(done + self.max_write_bytes)],
            };
            let written: WriteOk =
                self.link.call(&[file.handle.put(), Op::Write(args)], |reply| {
                    reply.skip(OpCode::PutFh)?.take(OpCode::Write)
                })?;
            if !(1..=args.data.len()).contains(&(written.count as usize)) {
                return Err(Cause::Protocol("a WRITE result of an impossible length").into());
            }
            done += written.count as usize;
            if written.committed == Stability::Unstable {
                let now = Uncommitted::Under(written.verifier);
                let alone = file.uncommitted == Uncommitted::Nothing || file.uncommitted == now;
                file.uncommitted = if alone { now } else { Uncommitted::UnderSeveral };
            }
        }
        Ok(())
    }

    /// Puts what was written on stable storage. Fails if the server may have lost any of it since
    /// the last commit; it then has to be written again.
    pub fn commit(&mut self, file: &mut File) -> Result<()> {
        let ops = [file.handle.put(), Op::Commit(CommitArgs { offset: 0, count: 0 })];
        let verifier: Verifier =
            self.link.call(&ops, |reply| reply.skip(OpCode::PutFh)?.take(OpCode::Commit))?;
        match std::mem::replace(&mut file.uncommitted, Uncommitted::Nothing) {
            Uncommitted::Nothing => Ok(()),
            Uncommitted::Under(written) if written == verifier => Ok(()),
            _ => Err(Cause::WritesLost.into()),
        }
    }
}

/// Lets the failure of an operation pass, but not that of the connection.
pub(super) fn unless_status(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if error.status().is_some() { Ok(()) } else { Err(error) })
}

fn check_range(offset: u64, len: usize) -> Result<()> {
    match offset.checked_add(len as u64) {
        Some(_) => Ok(()),
        None => Err(Cause::Usage("the range ends past 2^64; use a lower offset".into()).into()),
    }
}
