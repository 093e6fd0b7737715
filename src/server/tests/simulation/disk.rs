//! Storage that both servers reach. It fails now and then, and loses what is not synced.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use super::super::fixture::{Event, Spy};
use super::{Dice, FILES};
use crate::backend::{Backend, Caller, Changes, Context, Error, NewObject, ObjectId};

const OWN: Context<'static> = Context::blocking(Caller::new(0, 0, &[]));
/// Each client has a number of eight bytes in each file.
const FILE_BYTES: usize = 64;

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

impl Disk {
    pub fn new(dice: Dice, syncs: bool) -> Self {
        let platter = Arc::new(Mutex::new(Platter { stable: HashMap::new(), dice, errors: 0 }));
        let (own, itself) = (platter.clone(), Arc::new(OnceLock::<Weak<dyn Backend>>::new()));
        let known = itself.clone();
        let backend = Spy::backend(move |_, event| {
            let Event::Sync(file, _) = event else { return Ok(()) };
            let (backend, mut platter) =
                (known.get().unwrap().upgrade().unwrap(), own.lock().unwrap());
            if platter.dice.one_in(10) {
                platter.errors += 1;
                backend.write(&OWN, &file, 0, &platter.stable[&file])?;
                return Err(Error::Io);
            }
            if syncs {
                platter.stable.insert(file, content(&*backend, &file));
            }
            Ok(())
        });
        itself.set(Arc::downgrade(&backend)).unwrap();
        let make = |name| {
            backend.create(&OWN, &backend.root(), name, NewObject::File, &Changes::default())
        };
        let files = FILES.map(|name| make(name).unwrap().id);
        platter.lock().unwrap().stable.extend(files.map(|file| (file, [0; FILE_BYTES])));
        Self { backend, files, platter }
    }

    pub fn cut_power(&self) {
        for (file, bytes) in &self.platter.lock().unwrap().stable {
            self.backend.write(&OWN, file, 0, bytes).unwrap();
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

    pub fn errors(&self) -> u64 {
        self.platter.lock().unwrap().errors
    }
}
