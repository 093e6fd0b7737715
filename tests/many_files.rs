//! Far more files than the server may have descriptors. This is a process of its own, since it
//! lowers that limit and counts allocations.

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::{Resource, Rlimit, setrlimit};
use trunkline::backend::LocalOptions;
use trunkline::client::{Access, Client, Options};
use trunkline::{Export, Server};

const DESCRIPTORS: u64 = 128;
const FILES_PER_ROUND: usize = 2000;
/// Without privilege the back end notes where each file is, up to a bound that is out of reach here.
const MAX_BYTES_PER_FILE: usize = 128;

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: each call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller has promised the same of `layout`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: `block` came from `alloc` above, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count_descriptors() -> u64 {
    fs::read_dir("/proc/self/fd").unwrap().count() as u64
}

/// Opens, reads and closes each of the files, and returns the memory in use after that.
fn read_all(client: &mut Client, numbers: Range<usize>) -> usize {
    for number in numbers {
        let (name, mut buffer) = (number.to_string(), [0; 16]);
        let file = client.open(&client.root(), &name, Access::Read).unwrap();
        let len = client.read(&file, 0, &mut buffer).unwrap();
        assert_eq!(&buffer[..len], name.as_bytes());
        client.close(file).unwrap();
    }
    LIVE_BYTES.load(Relaxed)
}

#[test]
fn files_take_no_descriptor_and_next_to_no_memory_each() {
    let limit = Some(DESCRIPTORS);
    setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit }).unwrap();
    let dir = tempfile::tempdir().unwrap();
    // It is full after the first round.
    let small_cache = LocalOptions::default().metadata_cache_bytes(64 << 10);
    let export = Export::directory(dir.path()).unwrap().local_options(small_cache);
    let export = export.root_squash(false).sync(false);
    // Each core takes descriptors of its own.
    let cores = core_affinity::get_core_ids().unwrap().into_iter().take(2).map(|core| core.id);
    let builder = Server::builder(export).cores(cores).listen("127.0.0.1:0".parse().unwrap());
    let server = builder.start().unwrap();
    let target = format!("{}:/", server.addresses()[0]).parse().unwrap();
    let mut options = Options::default();
    // A server that is out of descriptors says to try again.
    options.retry_for = std::time::Duration::ZERO;
    let mut client = Client::connect(&target, &options).unwrap();
    let (root, at_rest) = (client.root(), count_descriptors());

    let mut opens = Vec::new();
    for number in 0..2 * FILES_PER_ROUND {
        let name = number.to_string();
        if number >= 4 * DESCRIPTORS as usize {
            fs::write(dir.path().join(&name), &name).unwrap();
            continue;
        }
        let mut file = client.create(&root, &name, 0o644).unwrap();
        client.write(&mut file, 0, name.as_bytes()).unwrap();
        opens.push(file);
        assert!(count_descriptors() < at_rest + DESCRIPTORS / 2, "with {number} files open");
    }
    opens.into_iter().for_each(|file| client.close(file).unwrap());

    let warm = read_all(&mut client, 0..FILES_PER_ROUND);
    let grown = read_all(&mut client, FILES_PER_ROUND..2 * FILES_PER_ROUND).saturating_sub(warm);
    assert!(grown < FILES_PER_ROUND * MAX_BYTES_PER_FILE, "{grown} bytes more");
    assert!(count_descriptors() < at_rest + DESCRIPTORS / 2);
    assert_eq!(client.list(&root).unwrap().len(), 2 * FILES_PER_ROUND);
}
