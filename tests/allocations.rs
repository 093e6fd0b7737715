//! A cached GETATTR and READ allocate nothing on the server's cores, from the socket to the socket.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use trunkline::client::{Access, Client, Options};
use trunkline::{Export, Server};

static ON_CORES: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: every request goes unchanged to the system's allocator, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut name = [0u8; 16];
        // SAFETY: the kernel writes a thread's name, which has 16 bytes at most.
        unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
        ON_CORES.fetch_add(name.starts_with(b"nfs-core").into(), SeqCst);
        // SAFETY: the caller vouches for `layout`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller vouches that `alloc` gave out `pointer` for `layout`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_cached_getattr_and_read_allocate_nothing_once_warm() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    std::fs::write(dir.path().join("file"), [7; 8192]).unwrap();
    let export = Export::directory(dir.path()).unwrap().root_squash(false);
    let server = Server::builder(export).listen("127.0.0.1:0".parse().unwrap()).start().unwrap();
    let target = format!("{}:/", server.addresses()[0]).parse().unwrap();
    let mut client = Client::connect(&target, &Options::default()).unwrap();
    let file = client.open(&client.root(), "file", Access::Read).unwrap();
    assert!(ON_CORES.load(SeqCst) > 0, "nothing is counted");
    let mut round = || {
        let before = ON_CORES.load(SeqCst);
        for _ in 0..200 {
            assert_eq!(client.attributes(file.handle()).unwrap().size, 8192);
            assert_eq!(client.read(&file, 0, &mut [0; 4096]).unwrap(), 4096);
        }
        ON_CORES.load(SeqCst) - before
    };
    // A core also has chores by the clock, and frees what earlier requests have left.
    let counts: Vec<_> = (0..20).map(|_| round()).collect();
    assert!(counts.contains(&0), "{counts:?}");
}
