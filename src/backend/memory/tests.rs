//! What can only be seen with a lock held from outside.

use super::*;
use crate::backend::Caller;

const BLOCKING: Context<'_> = Context::blocking(Caller::new(0, 0, &[]));
const INLINE: Context<'_> = Context::inline(Caller::new(0, 0, &[]));

fn make(memory: &Memory, dir: &ObjectId, name: &str, new: NewObject<'_>) -> ObjectId {
    memory.create(&BLOCKING, dir, name.as_bytes(), new, &Changes::default()).unwrap().id
}

/// The directories `a` and `b`, the files `a/x` and `b/y`, and the directory `a/sub`.
fn tree() -> (Memory, [ObjectId; 5]) {
    let memory = Memory::with_capacity(1 << 24);
    let [a, b] = ["a", "b"].map(|name| make(&memory, &memory.root(), name, NewObject::Directory));
    let x = make(&memory, &a, "x", NewObject::File);
    let y = make(&memory, &b, "y", NewObject::File);
    let sub = make(&memory, &a, "sub", NewObject::Directory);
    (memory, [a, b, x, y, sub])
}

/// A call that waited would hang here, since this thread holds the lock.
#[test]
fn inline_calls_stop_at_exactly_the_objects_that_they_need_and_change_nothing() {
    type Call = fn(&Memory, &[ObjectId; 5]) -> Result<()>;
    const MODE: Changes =
        Changes { mode: Some(0), uid: None, gid: None, accessed: None, modified: None };
    let calls: [(&[usize], Call); 14] = [
        (&[2], |m, [_, _, x, ..]| m.attributes(&INLINE, x).map(drop)),
        (&[2], |m, [_, _, x, ..]| m.set_attributes(&INLINE, x, &MODE)),
        (&[2], |m, [_, _, x, ..]| m.access(&INLINE, x, Rights::READ).map(drop)),
        (&[2], |m, [_, _, x, ..]| m.read(&INLINE, x, 0, &mut [0]).map(drop)),
        (&[2], |m, [_, _, x, ..]| m.write(&INLINE, x, 0, b"1").map(drop)),
        (&[2], |m, [_, _, x, ..]| m.set_size(&INLINE, x, 1)),
        (&[2], |m, [_, _, x, ..]| m.sync(&INLINE, x, Durability::Full)),
        (&[0], |m, [a, ..]| m.lookup(&INLINE, a, b"x").map(drop)),
        (&[0], |m, [a, ..]| m.parent(&INLINE, a).map(drop)),
        (&[0], |m, [a, ..]| m.create(&INLINE, a, b"n", NewObject::File, &MODE).map(drop)),
        (&[1, 2], |m, [_, b, x, ..]| m.link(&INLINE, x, b, b"n").map(drop)),
        (&[0, 2], |m, [a, ..]| m.remove(&INLINE, a, b"x").map(drop)),
        (&[0, 1, 2, 3], |m, [a, b, ..]| m.rename(&INLINE, a, b"x", b, b"y").map(drop)),
        (&[0, 1, 4], |m, [a, b, ..]| m.rename(&INLINE, a, b"sub", b, b"n").map(drop)),
    ];
    for (index, (needed, call)) in calls.into_iter().enumerate() {
        for locked in 0..5 {
            let (memory, ids) = tree();
            let state = || (memory.usage(&INLINE), ids.map(|id| memory.attributes(&INLINE, &id)));
            let before = state();
            let lock = memory.table.write(&BLOCKING, memory.key(&ids[locked]).unwrap()).unwrap();
            let result = call(&memory, &ids);
            drop(lock);
            if needed.contains(&locked) {
                assert_eq!(result, Err(Error::WouldBlock), "call {index}, object {locked}");
                assert_eq!(state(), before, "call {index}, object {locked}");
            } else {
                assert_eq!(result, Ok(()), "call {index}, object {locked}");
            }
        }
    }
}

#[test]
fn inline_listing_stops_at_a_busy_entry_only_for_details() {
    let (memory, [a, _, x, ..]) = tree();
    let _lock = memory.table.write(&BLOCKING, memory.key(&x).unwrap()).unwrap();
    let list =
        |details| memory.read_dir(&INLINE, &a, 0, details, &mut |_| ControlFlow::Continue(()));
    assert_eq!((list(false), list(true)), (Ok(true), Err(Error::WouldBlock)));
}

#[test]
fn only_moves_of_directories_share_a_lock() {
    let (memory, [a, b, ..]) = tree();
    let _shape = memory.shape.lock().unwrap();
    assert_eq!(memory.rename(&INLINE, &a, b"sub", &b, b"n"), Err(Error::WouldBlock));
    memory.rename(&INLINE, &a, b"sub", &a, b"n").unwrap();
    memory.rename(&INLINE, &a, b"x", &b, b"x").unwrap();
}

#[test]
fn stale_id_that_shares_a_slot_with_a_live_one_is_refused() {
    let (memory, [a, b, x, ..]) = tree();
    memory.remove(&BLOCKING, &a, b"x").unwrap();
    let dir = make(&memory, &b, "dir", NewObject::Directory);
    assert_eq!(memory.key(&dir).unwrap().slot, memory.key(&x).unwrap().slot);
    assert_eq!(memory.link(&BLOCKING, &x, &dir, b"n"), Err(Error::Stale));
}
