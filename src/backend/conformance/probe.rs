//! Calls a back end as the server does, and checks what holds for every call.

use std::fmt;
use std::ops::ControlFlow;
use std::time::Duration;

use super::check::{Answer, Checked, Refusal, not_applicable};
use crate::backend::{
    Alarm, Attributes, Backend, Caller, Changes, Context, Created, DirChange, Durability, Error,
    Interest, NewObject, Object, ObjectId, OpenAccess, OpenGuard, Result, Rights, SetTime, Usage,
    Watch,
};

/// A group that Alice and Bob are in, and Carol is not.
pub(super) const TEAM: u32 = 3000;
pub(super) const ROOT: Caller<'static> = Caller::new(0, 0, &[]);
pub(super) const ALICE: Caller<'static> = Caller::new(1001, 2001, &[TEAM]);
pub(super) const BOB: Caller<'static> = Caller::new(1002, 2002, &[TEAM]);
pub(super) const CAROL: Caller<'static> = Caller::new(1003, 2003, &[]);

const BUSY_RETRIES: usize = 200;
const BUSY_PAUSE: Duration = Duration::from_millis(10);
/// More than any case makes. It ends a listing that goes round in circles.
const MAX_ENTRIES: usize = 20_000;
/// What a buffer holds before a read, so that bytes left unwritten show.
const UNREAD: u8 = 0xa5;

#[derive(Clone, Copy)]
pub(super) struct Probe<'a> {
    pub(super) backend: &'a dyn Backend,
    pub(super) caller: Caller<'static>,
    pub(super) each_caller: bool,
    pub(super) inline_first: bool,
    /// No other thread is at work, so what a call changed can be seen.
    pub(super) alone: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) name: Vec<u8>,
    pub(super) cookie: u64,
    pub(super) details: Option<Result<(ObjectId, Attributes)>>,
}

pub(super) fn mode(mode: u32) -> Changes {
    Changes { mode: Some(mode), ..Changes::default() }
}

pub(super) fn owner(uid: Option<u32>, gid: Option<u32>) -> Changes {
    Changes { uid, gid, ..Changes::default() }
}

pub(super) fn times(time: SetTime) -> Changes {
    Changes { accessed: Some(time), modified: Some(time), ..Changes::default() }
}

impl Probe<'_> {
    /// The same back end as another user.
    pub(super) fn by(&self, caller: Caller<'static>) -> Checked<Self> {
        if !self.each_caller {
            return not_applicable("the back end acts as one user for everyone");
        }
        Ok(Self { caller, ..*self })
    }

    /// Ends a case that expects a refusal, if the only user is root.
    pub(super) fn require_unprivileged(&self) -> Checked {
        if self.caller.uid == 0 { not_applicable("the back end acts as root") } else { Ok(()) }
    }

    /// `touched` are the objects that the call changes if it succeeds.
    pub(super) fn call<T>(
        &self,
        what: fmt::Arguments<'_>,
        touched: &[&ObjectId],
        mut call: impl FnMut(&Context<'_>) -> Result<T>,
    ) -> Answer<T> {
        let blocking = Context::blocking(self.caller);
        let mut result = Err(Error::WouldBlock);
        if self.inline_first {
            let state = || -> Vec<_> {
                let watched = touched.iter().filter(|_| self.alone);
                let states = watched.map(|id| self.backend.attributes(&blocking, id));
                states.map(|a| a.map(|a| (a.change, a.size, a.mode, a.links, a.modified))).collect()
            };
            let before = state();
            result = call(&Context::inline(self.caller));
            if matches!(result, Err(Error::WouldBlock)) && state() != before {
                return Err(self.broken(what, "returned WouldBlock after changing something"));
            }
        }
        if matches!(result, Err(Error::WouldBlock)) {
            result = call(&blocking);
        }
        for _ in 0..BUSY_RETRIES {
            if !matches!(result, Err(Error::Busy)) {
                break;
            }
            std::thread::sleep(BUSY_PAUSE);
            result = call(&blocking);
        }
        result.map_err(|error| match error {
            Error::WouldBlock => self.broken(what, "returned WouldBlock although it may block"),
            _ => Refusal { error: Some(error), ..self.broken(what, &format!("gave {error:?}")) },
        })
    }

    fn broken(&self, what: fmt::Arguments<'_>, how: &str) -> Refusal {
        Refusal { text: format!("{what} by uid {} {how}", self.caller.uid), error: None }
    }

    pub(super) fn usage(&self) -> Answer<Usage> {
        self.call(format_args!("usage"), &[], |cx| self.backend.usage(cx))
    }

    pub(super) fn stat(&self, id: &ObjectId) -> Answer<Attributes> {
        self.call(format_args!("attributes"), &[], |cx| self.backend.attributes(cx, id))
    }

    pub(super) fn set(&self, id: &ObjectId, changes: Changes) -> Answer<()> {
        self.call(format_args!("set_attributes({changes:?})"), &[id], |cx| {
            self.backend.set_attributes(cx, id, &changes)
        })
    }

    pub(super) fn chmod(&self, id: &ObjectId, bits: u32) -> Answer<()> {
        self.set(id, mode(bits))
    }

    pub(super) fn access(&self, id: &ObjectId, wanted: Rights) -> Answer<Rights> {
        self.call(format_args!("access({wanted:?})"), &[], |cx| self.backend.access(cx, id, wanted))
    }

    pub(super) fn lookup(&self, dir: &ObjectId, name: impl AsRef<[u8]>) -> Answer<Object> {
        let name = name.as_ref();
        self.call(format_args!("lookup({})", name.escape_ascii()), &[], |cx| {
            self.backend.lookup(cx, dir, name)
        })
    }

    pub(super) fn parent(&self, dir: &ObjectId) -> Answer<ObjectId> {
        self.call(format_args!("parent"), &[], |cx| self.backend.parent(cx, dir))
    }

    /// Breaks at the `limit`th entry. Returns the entries and whether the end was reached.
    pub(super) fn page(
        &self,
        dir: &ObjectId,
        cookie: u64,
        details: bool,
        limit: usize,
    ) -> Answer<(Vec<Entry>, bool)> {
        let what = format_args!("read_dir(cookie {cookie})");
        let (entries, at_end) = self.call(what, &[], |cx| {
            let mut entries = Vec::new();
            let at_end = self.backend.read_dir(cx, dir, cookie, details, &mut |entry| {
                let details = entry.details.map(|found| found.map(|(id, stat)| (*id, *stat)));
                entries.push(Entry { name: entry.name.to_vec(), cookie: entry.cookie, details });
                if entries.len() < limit {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
            Ok((entries, at_end))
        })?;
        let fault = if entries.len() > limit {
            "went on after a break"
        } else if at_end != (entries.len() < limit) {
            "did not tell truly whether it reached the end without a break"
        } else if entries.iter().any(|entry| entry.cookie <= 2) {
            "issued a cookie below 3"
        } else if entries.iter().any(|entry| matches!(&entry.name[..], b"." | b"..")) {
            "listed . or .."
        } else if details && entries.iter().any(|entry| entry.details.is_none()) {
            "left out the details"
        } else if entries.iter().any(|e| matches!(e.details, Some(Err(Error::WouldBlock)))) {
            "put WouldBlock in an entry instead of returning it"
        } else {
            return Ok((entries, at_end));
        };
        Err(self.broken(format_args!("read_dir(cookie {cookie})"), fault))
    }

    /// All entries after `cookie`, without details.
    pub(super) fn list(&self, dir: &ObjectId, cookie: u64) -> Answer<Vec<Entry>> {
        match self.page(dir, cookie, false, MAX_ENTRIES)? {
            (entries, true) => Ok(entries),
            _ => Err(self.broken(format_args!("read_dir"), "does not end")),
        }
    }

    pub(super) fn read_link(&self, link: &ObjectId) -> Answer<Vec<u8>> {
        self.call(format_args!("read_link"), &[], |cx| self.backend.read_link(cx, link))
    }

    pub(super) fn create(
        &self,
        dir: &ObjectId,
        name: impl AsRef<[u8]>,
        new: NewObject<'_>,
        initial: Changes,
    ) -> Answer<Created> {
        let name = name.as_ref();
        self.call(format_args!("create({}, {:?})", name.escape_ascii(), new.kind()), &[dir], |cx| {
            self.backend.create(cx, dir, name, new, &initial)
        })
    }

    pub(super) fn file(&self, dir: &ObjectId, name: &str, bits: u32) -> Answer<ObjectId> {
        Ok(self.create(dir, name, NewObject::File, mode(bits))?.id)
    }

    pub(super) fn mkdir(&self, dir: &ObjectId, name: &str, bits: u32) -> Answer<ObjectId> {
        Ok(self.create(dir, name, NewObject::Directory, mode(bits))?.id)
    }

    pub(super) fn link(&self, id: &ObjectId, dir: &ObjectId, name: &str) -> Answer<DirChange> {
        self.call(format_args!("link({name})"), &[id, dir], |cx| {
            self.backend.link(cx, id, dir, name.as_bytes())
        })
    }

    pub(super) fn remove(&self, dir: &ObjectId, name: impl AsRef<[u8]>) -> Answer<DirChange> {
        let name = name.as_ref();
        self.call(format_args!("remove({})", name.escape_ascii()), &[dir], |cx| {
            self.backend.remove(cx, dir, name)
        })
    }

    pub(super) fn rename(
        &self,
        from_dir: &ObjectId,
        from: &str,
        to_dir: &ObjectId,
        to: &str,
    ) -> Answer<(DirChange, DirChange)> {
        self.call(format_args!("rename({from}, {to})"), &[from_dir, to_dir], |cx| {
            self.backend.rename(cx, from_dir, from.as_bytes(), to_dir, to.as_bytes())
        })
    }

    pub(super) fn keep_open(&self, file: &ObjectId, access: OpenAccess) -> Answer<OpenGuard> {
        self.call(format_args!("keep_open for {access:?}"), &[], |cx| {
            self.backend.keep_open(cx, file, access)
        })
    }

    /// The bytes, and whether the file ends with them.
    pub(super) fn read(&self, file: &ObjectId, offset: u64, len: usize) -> Answer<(Vec<u8>, bool)> {
        let mut buffer = vec![UNREAD; len];
        let outcome = self.call(format_args!("read({len} bytes at {offset})"), &[], |cx| {
            self.backend.read(cx, file, offset, &mut buffer)
        })?;
        if outcome.len > len {
            return Err(self.broken(format_args!("read"), "claims more than the buffer holds"));
        }
        buffer.truncate(outcome.len);
        Ok((buffer, outcome.at_end))
    }

    /// Writes all of `data`, in as many calls as it takes, and at least one.
    pub(super) fn write(&self, file: &ObjectId, mut offset: u64, mut data: &[u8]) -> Answer<()> {
        loop {
            let len = data.len();
            let written =
                self.call(format_args!("write({len} bytes at {offset})"), &[file], |cx| {
                    self.backend.write(cx, file, offset, data)
                })?;
            if written == len {
                return Ok(());
            }
            if written == 0 || written > len {
                return Err(
                    self.broken(format_args!("write({len} bytes)"), &format!("gave {written}"))
                );
            }
            (offset, data) = (offset + written as u64, &data[written..]);
        }
    }

    pub(super) fn set_size(&self, file: &ObjectId, size: u64) -> Answer<()> {
        self.call(format_args!("set_size({size})"), &[file], |cx| {
            self.backend.set_size(cx, file, size)
        })
    }

    /// `None` if it is refused, which it may be for any reason.
    pub(super) fn watch(&self, file: &ObjectId, interest: Interest) -> Answer<Option<Watch>> {
        let alarm = Alarm::new(|| {});
        self.call(format_args!("watch for {interest:?}"), &[], |cx| {
            match self.backend.watch(cx, file, interest, &alarm) {
                Err(Error::WouldBlock) => Err(Error::WouldBlock),
                other => Ok(other.ok()),
            }
        })
    }

    pub(super) fn sync(&self, id: &ObjectId, durability: Durability) -> Answer<()> {
        self.call(format_args!("sync({durability:?})"), &[], |cx| {
            self.backend.sync(cx, id, durability)
        })
    }
}
