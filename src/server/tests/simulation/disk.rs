//! Storage that both servers reach. It fails now and then, and loses what is not synced.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use super::super::fixture::{Event, Spy};
use super::{Dice, NAMES, SET_SECONDS, UIDS};
use crate::backend::{Backend, Caller, Changes, Context, Error, NewObject, ObjectId, SetTime};

const OWN: Context<'static> = Context::blocking(Caller::new(0, 0, &[]));
/// Each client has a number of eight bytes in each file.
pub const FILE_BYTES: usize = 64;

struct Platter {
    stable: HashMap<ObjectId, [u8; FILE_BYTES]>,
    dice: Dice,
    errors: u64,
}

pub struct Disk {
    pub backend: Arc<dyn Backend>,
    pub files: [ObjectId; 2],
    platter: Arc<Mutex<Platter>>,
}

fn content(backend: &dyn Backend, file: &ObjectId) -> [u8; FILE_BYTES] {
    let mut bytes = [0; FILE_BYTES];
    backend.read(&OWN, file, 0, &mut bytes).unwrap();
    bytes
}

/// Only data is lost, so that any change of mtime is the server's.
fn roll_back(backend: &dyn Backend, file: &ObjectId, stable: &[u8]) {
    if content(backend, file) != stable {
        let modified = Some(SetTime::To(backend.attributes(&OWN, file).unwrap().modified));
        backend.write(&OWN, file, 0, stable).unwrap();
        backend.set_attributes(&OWN, file, &Changes { modified, ..Changes::default() }).unwrap();
    }
}

impl Disk {
    pub fn new(dice: Dice, syncs: bool) -> Self {
        let platter = Arc::new(Mutex::new(Platter { stable: HashMap::new(), dice, errors: 0 }));
        let (own, itself) = (platter.clone(), Arc::new(OnceLock::<Weak<dyn Backend>>::new()));
        let known = itself.clone();
        let backend = Spy::backend(move |_, event| {
            let Event::Sync(file, _) = event else { return Ok(()) };
            let (backend, mut platter) =
                (known.get().unwrap().upgrade().unwrap(), own.lock().unwrap());
            if file == backend.root() {
                return Ok(());
            }
            if platter.dice.one_in(10) {
                platter.errors += 1;
                roll_back(&*backend, &file, &platter.stable[&file]);
                return Err(Error::Io);
            }
            if syncs {
                platter.stable.insert(file, content(&*backend, &file));
            }
            Ok(())
        });
        itself.set(Arc::downgrade(&backend)).unwrap();
        let root = backend.root();
        let initial = Changes { mode: Some(0o666), uid: Some(UIDS[0]), ..Changes::default() };
        let files = NAMES.map(|[name, link]| {
            let file = backend.create(&OWN, &root, name, NewObject::File, &initial).unwrap().id;
            backend.write(&OWN, &file, 0, &[0; FILE_BYTES]).unwrap();
            backend.link(&OWN, &file, &root, link).unwrap();
            file
        });
        platter.lock().unwrap().stable.extend(files.map(|file| (file, [0; FILE_BYTES])));
        Self { backend, files, platter }
    }

    pub fn cut_power(&self) {
        for (file, bytes) in &self.platter.lock().unwrap().stable {
            roll_back(&*self.backend, file, bytes);
        }
    }

    pub fn flush(&self) {
        self.platter
            .lock()
            .unwrap()
            .stable
            .extend(self.files.map(|file| (file, content(&*self.backend, &file))));
    }

    pub fn stable_number(&self, file: usize, client: usize) -> u64 {
        u64::from_be_bytes(
            self.platter.lock().unwrap().stable[&self.files[file]].as_chunks().0[client],
        )
    }

    /// Whether its mtime is the one that clients set.
    pub fn has_set_time(&self, file: usize) -> bool {
        self.backend.attributes(&OWN, &self.files[file]).unwrap().modified.seconds == SET_SECONDS
    }

    pub fn errors(&self) -> u64 {
        self.platter.lock().unwrap().errors
    }
}
