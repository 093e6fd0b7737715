//! A temporary export, served from a thread that has a given set of privileges.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{self, CapabilitySet};
use tempfile::TempDir;
use trunkline::backend::{
    Attributes, Backend, Caller, Changes, Context, Error, Local, NewObject, ObjectId, Result,
};

use crate::skip;

pub const ROOT: Context<'static> = user(0);
const NOBODY: u32 = 65_534;

/// A user whose group has the same number.
pub const fn user(id: u32) -> Context<'static> {
    Context::blocking(Caller::new(id, id, &[]))
}

pub fn inline() -> Context<'static> {
    Context::inline(ROOT.caller)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Root,
    /// As in a container.
    RootWithoutHandles,
    Unprivileged,
}

impl Mode {
    /// Linux keeps credentials by thread, so the other tests keep theirs.
    pub fn run<T: Send>(self, body: impl FnOnce() -> T + Send) -> T {
        let name = format!("{} ({self:?})", std::thread::current().name().unwrap_or("test"));
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name(name).spawn_scoped(scope, || {
                self.enter();
                body()
            });
            thread.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn enter(self) {
        match self {
            Self::RootWithoutHandles => drop_capabilities(CapabilitySet::DAC_READ_SEARCH),
            Self::Unprivileged if geteuid().is_root() => {
                let (uid, gid) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
                thread::set_thread_groups(&[]).unwrap();
                thread::set_thread_res_gid(gid, gid, gid).unwrap();
                thread::set_thread_res_uid(uid, uid, uid).unwrap();
            }
            Self::Root | Self::Unprivileged => {}
        }
    }
}

pub fn drop_capabilities(unwanted: CapabilitySet) {
    let mut sets = thread::capabilities(None).unwrap();
    sets.effective -= unwanted;
    sets.permitted -= unwanted;
    thread::set_capabilities(None, sets).unwrap();
}

pub fn in_mode(mode: Mode, body: impl FnOnce(Export) + Send) {
    if mode != Mode::Unprivileged && !skip::have_root() {
        return;
    }
    mode.run(|| {
        let outside = TempDir::new().unwrap();
        let top = outside.path().join("export");
        fs::create_dir(&top).unwrap();
        set_mode(&top, 0o777);
        let local = Local::open(top).unwrap();
        assert_eq!(local.is_privileged(), mode != Mode::Unprivileged);
        body(Export { local, outside });
    });
}

pub fn as_root(body: impl Fn(Export) + Sync) {
    in_mode(Mode::Root, &body);
    in_mode(Mode::RootWithoutHandles, &body);
}

pub fn in_each_mode(body: impl Fn(Export) + Sync) {
    in_mode(Mode::Unprivileged, &body);
    as_root(body);
}

pub struct Export {
    pub local: Local,
    /// The export's parent.
    outside: TempDir,
}

impl Export {
    pub fn path(&self, relative: &str) -> PathBuf {
        self.outside.path().join("export").join(relative)
    }

    pub fn restart(self, while_down: impl FnOnce(&Path)) -> Self {
        let top = self.path("");
        drop(self.local);
        while_down(&top);
        Self { local: Local::open(top).unwrap(), outside: self.outside }
    }

    pub fn id(&self, relative: &str) -> ObjectId {
        relative.split('/').fold(self.local.root(), |dir, name| {
            self.local.lookup(&ROOT, &dir, name.as_bytes()).unwrap().id
        })
    }

    pub fn create(&self, name: &str) -> ObjectId {
        let (root, initial) = (self.local.root(), Changes::default());
        self.local.create(&ROOT, &root, name.as_bytes(), NewObject::File, &initial).unwrap().id
    }

    pub fn attributes(&self, id: &ObjectId) -> Attributes {
        self.local.attributes(&ROOT, id).unwrap()
    }

    pub fn read(&self, file: &ObjectId) -> Result<Vec<u8>> {
        let mut buffer = vec![0; 4096];
        let outcome = self.local.read(&ROOT, file, 0, &mut buffer)?;
        buffer.truncate(outcome.len);
        Ok(buffer)
    }

    /// The descriptors of this process that lead below the export's top.
    pub fn open_descriptors(&self) -> usize {
        let top = self.path("").canonicalize().unwrap();
        (fs::read_dir("/proc/self/fd").unwrap())
            .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
            .filter(|target| target.starts_with(&top) && *target != top)
            .count()
    }

    /// Waits until the back end has closed everything, `id` included.
    pub fn evict(&self, id: &ObjectId) {
        eventually("closing idle descriptors", || self.open_descriptors() == 0);
        assert_eq!(self.local.attributes(&inline(), id), Err(Error::WouldBlock));
    }
}

/// The limit only keeps a failure from hanging.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..2400 {
        if holds() {
            return;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    panic!("{what} never happened");
}

pub fn set_mode(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

pub fn changes(mode: u32) -> Changes {
    let mut changes = Changes::default();
    changes.mode = Some(mode);
    changes
}
