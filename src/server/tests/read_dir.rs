//! READDIR (§16.24).

use super::fixture::*;

/// The verifier, the end of the list and the eof flag.
const EMPTY_BYTES: u32 = 16;

#[test]
fn a_reply_stays_within_maxcount_or_is_too_small_for_one_entry() {
    // The flag, the cookie, a name of 12 bytes, a bitmap of one word, and the size.
    const ENTRY_BYTES: u32 = 4 + 8 + 16 + 8 + 12;
    serving(ALL_STORES, |_, peer| {
        let dir = &peer.tree().dir;
        let list = |max_count| read_dir(0, [0; 8], max_count, &[Attr::Size]);
        assert_eq!(peer.on(dir, list(EMPTY_BYTES - 1)).status, Status::TooSmall);
        let empty = peer.on(dir, list(EMPTY_BYTES));
        assert!(empty.listing().eof && empty.listing().entries.is_empty());
        (0..3).for_each(|_| peer.on(dir, mkdir(&unique_name())).ok());
        for max_count in (0..EMPTY_BYTES + 4 * ENTRY_BYTES).chain([u32::MAX]) {
            let answer = peer.on(dir, list(max_count));
            if max_count < EMPTY_BYTES + ENTRY_BYTES {
                assert_eq!(answer.status, Status::TooSmall, "{max_count}");
                continue;
            }
            let Listing { entries, eof, .. } = answer.listing();
            assert!(answer.results[1].2.len() <= max_count as usize);
            assert!(!entries.is_empty() && entries.iter().all(|entry| entry.cookie > 2));
            assert_eq!(eof, entries.len() == 3, "{max_count}");
        }
    });
}

#[test]
fn entries_have_the_attributes_that_getattr_gives() {
    use Attr::*;
    let wanted =
        [Type, Change, Size, Fsid, RdattrError, FileHandle, FileId, Mode, Owner, TimeModify];
    serving(ALL_STORES, |_, peer| {
        let root = peer.tree().root;
        let answer = peer.on(&root, read_dir(0, [0; 8], 8192, &wanted));
        assert_eq!(answer.listing().entries.len(), 4);
        for entry in answer.listing().entries {
            let alone = peer.call(&[put(&root), Op::Lookup(entry.name), get_attr(&wanted)]);
            assert_eq!(entry.attributes, alone.last());
        }
    });
}

#[test]
fn reserved_cookies_a_foreign_verifier_and_other_objects_are_refused() {
    serving(ALL_STORES, |_, peer| {
        let Tree { root, file, link, .. } = &peer.tree();
        let list = |cookie, verifier| read_dir(cookie, verifier, 4096, &[]);
        let answer = peer.on(root, list(0, [0; 8]));
        let (cookie, verifier) = (answer.listing().entries[0].cookie, answer.listing().verifier);
        peer.expect(&[
            (root, list(1, verifier), Status::BadCookie),
            (root, list(2, verifier), Status::BadCookie),
            (root, list(cookie, verifier.map(|byte| !byte)), Status::NotSame),
            (file, list(0, [0; 8]), Status::NotDir),
            (link, list(0, [0; 8]), Status::NotDir),
        ]);
    });
}

#[test]
fn attributes_that_cannot_be_read_fail_the_listing_unless_rdattr_error_is_asked_for() {
    serving(MULTI_USER, |rig, peer| {
        let dir = &peer.tree().dir;
        peer.on(dir, mkdir(b"entry")).ok();
        peer.on(dir, set_attr(fattr!(mode: 0o744))).ok();
        let list = |wanted| rig.user(BOB).on(dir, read_dir(0, [0; 8], 4096, wanted));
        assert_eq!(list(&[Attr::Size]).status, Status::Access);
        assert_eq!(list(&[]).listing().entries[0].name, b"entry");
        let answer = list(&[Attr::Size, Attr::RdattrError]);
        assert_eq!(answer.listing().entries[0].attributes, fattr!(rdattr_error: Status::Access));
    });
}
