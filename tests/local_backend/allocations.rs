//! The calls that run on a core allocate nothing.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fs;

use trunkline::backend::{Backend, Error, Rights};

use crate::export::{eventually, in_each_mode, inline};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every request goes unchanged to the system's allocator, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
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
fn inline_calls_on_an_open_object_allocate_nothing() {
    in_each_mode(|export| {
        fs::write(export.path("file"), "content").unwrap();
        let (local, root) = (&export.local, export.local.root());
        // Other tests share the cache, and may push the file out of it at any time.
        eventually("a round without an allocation", || {
            let file = export.id("file");
            export.read(&file).unwrap();
            let before = ALLOCATIONS.get();
            let answered = local.lookup(&inline(), &root, b"file").is_ok()
                && local.attributes(&inline(), &file).is_ok()
                && local.access(&inline(), &file, Rights::all()).is_ok();
            let read = local.read(&inline(), &file, 0, &mut [0; 16]);
            assert!(matches!(read, Ok(_) | Err(Error::WouldBlock)));
            answered && ALLOCATIONS.get() == before
        });
    });
}
