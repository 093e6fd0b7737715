//! Opening, reading and closing.

use super::error::{Cause, Error, Result};
use super::handle::Handle;
use super::names::mode_only;
use super::opens::{Loss, Open, OpenKey, send_open};
use super::owner::Owner;
use super::route::Route;
use super::session::Client;
use super::types::Access;
use crate::proto::{
    CloseArgs, CreateHow, Op, OpCode, OpenClaim, ReadArgs, ReadOk, StateId, Status, share,
};

/// An open file, for use with the [`Client`] that opened it. Each has its own open-owner and
/// lock-owner, so two of the same file are independent and their locks conflict. Dropping one
/// leaves the file open for as long as the client lives: use [`Client::close`].
#[derive(Debug)]
#[must_use = "the file stays open until it is given to `Client::close`"]
pub struct File {
    pub(super) handle: Handle,
    pub(super) key: OpenKey,
}

impl File {
    /// The file's handle.
    pub fn handle(&self) -> &Handle {
        &self.handle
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
        let index = dir.mount();
        let idle = self.mounts.all.get_mut(index).and_then(|mount| mount.idle_owners.pop());
        let mut owner = idle.unwrap_or_else(Owner::new);
        let (state, handle, progress) = self.run(index, |route, _| {
            let (dir, claim) = (route.current(dir)?, OpenClaim::Null(name));
            let (state, bytes) = send_open(route, &mut owner, &dir, (access, create), claim)?;
            Ok((state, bytes.map(|bytes| dir.child(name, &bytes)), route.mount.doubt.progress()))
        })?;
        let handle = handle.map_or_else(|| self.lookup(dir, name), Ok)?;
        let key = self.opens.insert(Open {
            dir: dir.clone(),
            name: name.into(),
            access,
            handle: handle.clone(),
            owner,
            state,
            locker: None,
            locks: Default::default(),
            unstable: Default::default(),
            is_named: true,
            progress,
            loss: None,
        });
        self.mounts.all[index].open_count += 1;
        let file = File { handle, key };
        if state.needs_confirm || state.delegation.is_some() {
            self.run_on(&file, |route, open| open.finish(route)).inspect_err(|_| {
                self.forget(&file);
            })?;
        }
        Ok(file)
    }

    /// As [`Self::run`], for a file that has lost nothing.
    pub(super) fn run_on<T>(
        &mut self,
        file: &File,
        mut attempt: impl FnMut(&mut Route<'_>, &mut Open) -> Result<T>,
    ) -> Result<T> {
        self.check(file)?;
        self.run(file.handle.mount(), |route, opens| {
            let open = opens.get(file.key)?;
            open.check()?;
            attempt(route, open)
        })
    }

    /// Fails if the client has found `file` to have [lost its locks](Error::is_state_lost), as
    /// every other use of it then does. Asks no server: [`Client::renew`] finds such losses.
    pub fn check(&mut self, file: &File) -> Result<()> {
        self.opens.get(file.key)?.check()
    }

    /// Commits what was written, releases the file's locks and closes it.
    pub fn close(&mut self, mut file: File) -> Result<()> {
        let committed = self.commit_if_needed(&mut file);
        let index = file.handle.mount();
        let released = self.run(index, |route, opens| opens.get(file.key)?.release_locks(route));
        let closed = released.and_then(|()| {
            self.run(index, |route, opens| {
                let open = opens.get(file.key)?;
                let close = CloseArgs { seqid: open.owner.seqid.0, stateid: open.state.stateid };
                let mut reply = route.send(&[open.handle.put(), Op::Close(close)])?;
                match open.owner.seqid.settle::<StateId>(&mut reply, OpCode::Close) {
                    // There may be nothing to close.
                    Err(_) if matches!(open.loss, Some(Loss::File(_))) => Ok(()),
                    outcome => outcome.map(drop),
                }
            })
        });
        let outcome = self.check(&file).and(committed).and(closed);
        if let (Some(open), Ok(())) = (self.forget(&file), &outcome) {
            self.mounts.all[index].idle_owners.push(open.owner);
        }
        outcome
    }

    fn forget(&mut self, file: &File) -> Option<Open> {
        let open = self.opens.remove(file.key)?;
        self.mounts.all[open.dir.mount()].open_count -= 1;
        Some(open)
    }

    /// Fills `buffer` from `offset` on. Returns how many bytes were read, which are fewer only at
    /// the end of the file.
    pub fn read(&mut self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        check_range(offset, buffer.len())?;
        let mut done = 0;
        while done < buffer.len() {
            let at_end = self.run_on(file, |route, open| {
                let count = (buffer.len() - done).min(route.mount.limits.read_bytes);
                let (stateid, offset) = (open.state.stateid, offset + done as u64);
                let read = Op::Read(ReadArgs { stateid, offset, count: count as u32 });
                let mut reply = route.send(&[open.handle.put(), read])?;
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
}

/// Whether the server has said no for good, as opposed to not now, not here or not to this clientid.
pub(super) fn is_refusal(error: &Error) -> bool {
    use Status::{Delay, Expired, Grace, LeaseMoved, Moved, StaleClientId};
    let passing = [Delay, Grace, Moved, LeaseMoved, StaleClientId, Expired];
    error.status().is_some_and(|status| !passing.contains(&status))
}

pub(super) fn unless_refused(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if is_refusal(&error) { Ok(()) } else { Err(error) })
}

pub(super) fn check_range(offset: u64, len: usize) -> Result<()> {
    match offset.checked_add(len as u64) {
        Some(_) => Ok(()),
        None => Err(Cause::Usage("the range ends past 2^64; use a lower offset".into()).into()),
    }
}
