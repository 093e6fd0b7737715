//! The memory back end: the conformance suite, and what it promises beyond the trait.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ops::ControlFlow;

use trunkline::backend::conformance::{self, Options, Outcome};
use trunkline::backend::{
    Alarm, Backend, Caller, Changes, Context, Error, Interest, Memory, NewObject, ObjectId,
    OpenAccess, Result, SetTime, Timestamp,
};

const CX: Context<'_> = Context::blocking(Caller::new(0, 0, &[]));

thread_local! {
    /// This thread's allocations, and the bytes that it has taken and not given back.
    static HEAP: Cell<(u64, i64)> = const { Cell::new((0, 0)) };
}

struct Counting;

// SAFETY: every request goes unchanged to the system allocator, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (calls, bytes) = HEAP.get();
        HEAP.set((calls + 1, bytes + layout.size() as i64));
        // SAFETY: the caller guarantees that the layout's size is not zero.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        let (calls, bytes) = HEAP.get();
        HEAP.set((calls, bytes - layout.size() as i64));
        // SAFETY: the pointer came from `alloc` above, and so from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn make(memory: &Memory, name: &str, new: NewObject<'_>) -> Result<ObjectId> {
    Ok(memory.create(&CX, &memory.root(), name.as_bytes(), new, &Changes::default())?.id)
}

fn free_bytes(memory: &Memory) -> u64 {
    memory.usage(&CX).unwrap().free_bytes
}

#[test]
fn memory_conforms_and_gets_all_its_space_back() {
    let memory = Memory::with_capacity(10 << 20);
    let usage = memory.usage(&CX);
    let report = conformance::run(&memory, Options::each_caller());
    println!("{report}");
    assert!(report.passed());
    let is_lacking =
        |outcome: &_| matches!(outcome, Outcome::NotApplicable(why) if why.contains("lacks"));
    let mut skipped = report
        .cases()
        .iter()
        .filter(|case| case.outcome != Outcome::Passed && !is_lacking(&case.outcome));
    assert!(skipped.all(|case| case.name == "one_user_owns_what_anyone_makes"));
    assert_eq!(memory.usage(&CX), usage);
    assert_eq!(memory.attributes(&CX, &memory.root()).unwrap().links, 2);
}

#[test]
fn new_file_system_is_like_tmp_with_a_quarter_of_ram() {
    let memory = Memory::new();
    let root = memory.attributes(&CX, &memory.root()).unwrap();
    assert_eq!((root.mode, root.uid, root.gid), (0o1777, 0, 0));
    let system = rustix::system::sysinfo();
    let ram_bytes = u128::from(system.totalram) * u128::from(system.mem_unit);
    assert_eq!(u128::from(memory.usage(&CX).unwrap().total_bytes), ram_bytes / 4);
}

#[test]
fn far_write_takes_one_page() {
    let memory = Memory::with_capacity(8192);
    let file = make(&memory, "f", NewObject::File).unwrap();
    assert_eq!(memory.write(&CX, &file, 1 << 60, b"far"), Ok(3));
    let stat = memory.attributes(&CX, &file).unwrap();
    assert_eq!((stat.size, stat.used_bytes), ((1 << 60) + 3, 4096));
    memory.set_size(&CX, &file, 0).unwrap();
    assert_eq!(memory.write(&CX, &file, i64::MAX as u64 - 1, b"far"), Ok(1));
}

#[test]
fn whatever_fills_it_the_heap_stays_within_the_capacity() {
    const CAPACITY_BYTES: u64 = 4 << 20;
    type Step = fn(&Memory, &ObjectId, u64) -> Result<()>;
    let steps: [Step; 7] = [
        |m, file, n| m.write(&CX, file, n << 30, b"x").map(drop),
        |m, file, n| m.link(&CX, file, &m.root(), n.to_string().as_bytes()).map(drop),
        |m, _, n| make(m, &n.to_string(), NewObject::File).map(drop),
        |m, _, n| make(m, &format!("{n:0255}"), NewObject::Fifo).map(drop),
        |m, _, n| make(m, &n.to_string(), NewObject::Symlink(&[b'x'; 4095])).map(drop),
        |m, _, n| {
            let file = make(m, &n.to_string(), NewObject::File)?;
            m.write(&CX, &file, 0, b"x")?;
            m.set_size(&CX, &file, 0)
        },
        |m, file, n| {
            let dir = make(m, &n.to_string(), NewObject::Directory)?;
            m.link(&CX, file, &dir, b"x")?;
            m.remove(&CX, &dir, b"x").map(drop)
        },
    ];
    for (index, step) in steps.into_iter().enumerate() {
        let memory = Memory::with_capacity(CAPACITY_BYTES);
        let before = HEAP.get().1;
        let file = make(&memory, "f", NewObject::File).unwrap();
        let error = (0..CAPACITY_BYTES).find_map(|n| step(&memory, &file, n).err());
        assert_eq!(error, Some(Error::NoSpace), "filler {index}");
        let heap_bytes = (HEAP.get().1 - before) as u64;
        let honest = CAPACITY_BYTES / 2..=CAPACITY_BYTES - free_bytes(&memory);
        assert!(honest.contains(&heap_bytes), "filler {index} took {heap_bytes} bytes");
    }
}

#[test]
fn full_file_system_writes_a_first_part_and_can_still_overwrite_rename_and_remove() {
    let memory = Memory::with_capacity(64 << 10);
    let (root, file) = (memory.root(), make(&memory, "f", NewObject::File).unwrap());
    let written = memory.write(&CX, &file, 0, &[1; 64 << 10]).unwrap();
    assert!((56 << 10..64 << 10).contains(&written));
    let links = (0..).take_while(|n| memory.link(&CX, &file, &root, &[b'0' + n]).is_ok()).count();

    let state =
        || (memory.attributes(&CX, &file), memory.attributes(&CX, &root), free_bytes(&memory));
    let before = state();
    assert_eq!(
        before.0.map(|stat| (stat.size, stat.links)),
        Ok((written as u64, links as u32 + 1))
    );
    assert_eq!(memory.write(&CX, &file, written as u64, b"x"), Err(Error::NoSpace));
    assert_eq!(make(&memory, "g", NewObject::File), Err(Error::NoSpace));
    assert_eq!(state(), before);

    assert_eq!(memory.write(&CX, &file, 0, b"x"), Ok(1));
    memory.rename(&CX, &root, b"f", &root, b"g").unwrap();
    memory.remove(&CX, &root, b"g").unwrap();
    for n in 0..links as u8 {
        memory.remove(&CX, &root, &[b'0' + n]).unwrap();
    }
    assert_eq!(free_bytes(&memory), 64 << 10);
}

#[test]
fn attributes_and_read_allocate_nothing() {
    let memory = Memory::with_capacity(1 << 20);
    let file = make(&memory, "f", NewObject::File).unwrap();
    memory.write(&CX, &file, 5000, &[1; 9000]).unwrap();
    let (inline, mut buffer) = (Context::inline(CX.caller), [0; 1 << 14]);
    let before = HEAP.get();
    assert_eq!(memory.attributes(&inline, &file).unwrap().size, 14_000);
    assert_eq!(memory.read(&inline, &file, 0, &mut buffer).unwrap().len, 14_000);
    assert_eq!(HEAP.get(), before);
}

#[test]
fn freeing_a_large_file_is_left_to_a_call_that_may_block() {
    let memory = Memory::with_capacity(16 << 20);
    let (root, file) = (memory.root(), make(&memory, "f", NewObject::File).unwrap());
    memory.write(&CX, &file, 0, &vec![1; 8 << 20]).unwrap();
    let inline = Context::inline(CX.caller);
    assert_eq!(memory.set_size(&inline, &file, 0), Err(Error::WouldBlock));
    assert_eq!(memory.remove(&inline, &root, b"f"), Err(Error::WouldBlock));
    assert_eq!(memory.set_size(&inline, &file, 7 << 20), Ok(()));
    memory.remove(&CX, &root, b"f").unwrap();
}

#[test]
fn a_removed_file_lives_until_its_last_close_and_is_not_freed_inline() {
    let memory = Memory::with_capacity(16 << 20);
    let (empty, inline) = (free_bytes(&memory), Context::inline(CX.caller));
    let file = make(&memory, "f", NewObject::File).unwrap();
    let open = memory.keep_open(&inline, &file, OpenAccess::Write).unwrap();
    let watch = memory.watch(&inline, &file, Interest::Write, &Alarm::new(|| {})).unwrap();
    memory.remove(&inline, &memory.root(), b"f").unwrap();
    assert_eq!(memory.write(&CX, &file, 0, &vec![1; 8 << 20]), Ok(8 << 20));
    drop(open);
    assert_eq!(memory.attributes(&CX, &file).map(|it| (it.links, it.size)), Ok((0, 8 << 20)));
    drop(watch);
    assert_eq!(memory.read(&inline, &file, 0, &mut [0]), Err(Error::Stale));
    assert_eq!(memory.usage(&inline), Err(Error::WouldBlock));
    assert_eq!(free_bytes(&memory), empty);
}

#[test]
fn foreign_and_malformed_ids_are_stale() {
    let (memory, other) = (Memory::with_capacity(0), Memory::with_capacity(0));
    assert_eq!(memory.attributes(&CX, &other.root()), Err(Error::Stale));
    let root = memory.root().as_bytes().to_vec();
    for at in 0..root.len() {
        let filled = [&root[..at], &vec![0xff; root.len() - at]].concat();
        for bytes in [&root[..at], &filled, &[&root[..], &root[at..]].concat()] {
            assert_eq!(memory.attributes(&CX, &ObjectId::new(bytes).unwrap()), Err(Error::Stale));
        }
    }
}

#[test]
fn cookie_that_was_never_issued_is_refused() {
    let memory = Memory::with_capacity(1 << 20);
    make(&memory, "f", NewObject::File).unwrap();
    for cookie in [1, 2, 4, u64::MAX] {
        let listed = memory.read_dir(&CX, &memory.root(), cookie, false, &mut |_| unreachable!());
        assert_eq!(listed, Err(Error::BadCookie));
    }
}

#[test]
fn listing_follows_names_that_change_under_it() {
    let memory = Memory::with_capacity(1 << 20);
    let [a, _, _, d] = ["a", "b", "c", "d"].map(|n| make(&memory, n, NewObject::File).unwrap());
    let (root, mut seen) = (memory.root(), Vec::new());
    let at_end = memory.read_dir(&CX, &root, 0, true, &mut |entry| {
        if seen.is_empty() {
            memory.remove(&CX, &root, b"b").unwrap();
            memory.rename(&CX, &root, b"d", &root, b"c").unwrap();
        }
        seen.push((entry.name[0], *entry.details.unwrap().unwrap().0));
        ControlFlow::Continue(())
    });
    assert_eq!((at_end, seen), (Ok(true), vec![(b'a', a), (b'c', d)]));
}

#[test]
fn links_and_link_texts_have_limits() {
    let memory = Memory::with_capacity(32 << 20);
    let file = make(&memory, "f", NewObject::File).unwrap();
    let link = |n: u32| memory.link(&CX, &file, &memory.root(), n.to_string().as_bytes());
    assert_eq!((0..).find_map(|n| link(n).err()), Some(Error::TooManyLinks));
    assert_eq!(memory.attributes(&CX, &file).unwrap().links, memory.properties().max_links);
    assert_eq!(make(&memory, "l", NewObject::Symlink(&[b'x'; 4096])), Err(Error::NameTooLong));
}

#[test]
fn read_refreshes_an_old_access_time() {
    let memory = Memory::with_capacity(1 << 20);
    let file = make(&memory, "f", NewObject::File).unwrap();
    let mut changes = Changes::default();
    changes.accessed = Some(SetTime::To(Timestamp { seconds: i64::MIN, nanos: 0 }));
    memory.set_attributes(&CX, &file, &changes).unwrap();
    memory.read(&CX, &file, 0, &mut [0]).unwrap();
    assert!(memory.attributes(&CX, &file).unwrap().accessed.seconds > 0);
}
