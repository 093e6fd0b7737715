//! The workloads that list directories.

use super::script::{Outbox, Outcome, STAT};
use crate::client::Handle;
use crate::client::error::{Cause, Result};
use crate::client::reply::Reply;
use crate::proto::{Attr, Bitmap, DirEntry, Op, OpCode, ReadDirArgs, Verifier};

/// Room for the whole listing of a run's own directory, with any count of connections.
const WHOLE_BYTES: u32 = 96 << 10;
/// What the Linux client asks for in its first READDIR.
const PAGE_BYTES: u32 = 32 << 10;
/// What it asks for on behalf of `ls -l`.
const STAT_AND_HANDLE: Bitmap = STAT.union(Bitmap::of(&[Attr::RdattrError, Attr::FileHandle]));

/// Where the next page of a listing starts.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    cookie: u64,
    verifier: Verifier,
}

impl Position {
    pub fn is_at_start(&self) -> bool {
        self.cookie == 0
    }

    fn request(self, dir: &Handle, bytes: u32, attributes: Bitmap, outbox: Outbox<'_, '_>) {
        let (Self { cookie, verifier }, dir_count, max_count) = (self, bytes, bytes);
        let args = ReadDirArgs { cookie, verifier, dir_count, max_count, attributes };
        outbox.send(&[dir.put(), Op::ReadDir(args)]);
    }

    pub fn request_page(self, dir: &Handle, outbox: Outbox<'_, '_>) {
        self.request(dir, PAGE_BYTES, STAT_AND_HANDLE, outbox);
    }

    /// Moves on to the next page, or back to the start after the last.
    pub fn judge_page(&mut self, reply: &mut Reply<'_>) -> Result<Outcome> {
        let (entries, next) = read_page(reply)?;
        *self = next.unwrap_or_default();
        Ok(Outcome::Listed(entries))
    }
}

pub(super) fn request_whole(dir: &Handle, outbox: Outbox<'_, '_>) {
    Position::default().request(dir, WHOLE_BYTES, STAT, outbox);
}

pub(super) fn judge_whole(expected: usize, reply: &mut Reply<'_>) -> Result<Outcome> {
    match read_page(reply)? {
        (_, Some(_)) => Ok(Outcome::Short),
        (entries, None) if entries == expected => Ok(Outcome::Listed(entries)),
        _ => Err(Cause::Differs("listing").into()),
    }
}

/// The count of entries, and where the listing goes on if it does.
fn read_page(reply: &mut Reply<'_>) -> Result<(usize, Option<Position>)> {
    let verifier = reply.skip(OpCode::PutFh)?.take(OpCode::ReadDir)?;
    let (mut entries, mut cookie) = (0, 0);
    while let Some(entry) = reply.body::<Option<DirEntry<'_>>>()? {
        (entries, cookie) = (entries + 1, entry.cookie);
    }
    let is_last: bool = reply.body()?;
    Ok((entries, (!is_last).then_some(Position { cookie, verifier })))
}
