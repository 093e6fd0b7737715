//! READs whose data goes through a pipe.

use super::fixture::*;
use crate::client::CallOptions;

fn patterned(rig: &Rig, peer: &mut Peer) -> (Vec<u8>, Vec<u8>) {
    let (file, content): (_, Vec<_>) =
        (peer.file("file", 0o666), (0..3 * MIB + 3).map(|at| (at % 251) as u8).collect());
    std::fs::write(rig.path("file"), &content).unwrap();
    (file, content)
}

#[test]
fn they_are_whole_and_in_place_among_other_replies_even_with_more_due_than_there_are_pipes() {
    serving(DIRECTORIES, |rig, peer| {
        let (file, content) = patterned(rig, peer);
        let spans = [
            (0, MIB),
            (1, MIB),
            (4097, 300_001),
            (5, 9),
            (3 * MIB - 2, MIB),
            (2 * MIB + 3, MIB),
            (4 * MIB, MIB),
        ];
        let mut due = std::collections::HashMap::new();
        for (offset, count) in spans.repeat(8) {
            let xid = peer.send(
                &CallOptions::default(),
                &[put(&file), read(ANONYMOUS, offset as u64, count as u32)],
            );
            due.insert(xid, offset..offset + count);
        }
        while !due.is_empty() {
            let (xid, answer) = peer.receive();
            let span = due.remove(&xid).unwrap();
            let data = &content[span.start.min(content.len())..span.end.min(content.len())];
            assert!(
                answer.last::<ReadOk<'_>>() == ReadOk { eof: span.end >= content.len(), data },
                "{span:?}"
            );
        }
    });
}

#[test]
fn a_write_later_in_the_compound_does_not_show_and_a_retransmission_has_the_data() {
    serving(DIRECTORIES, |rig, peer| {
        let (file, mut content) = patterned(rig, peer);
        let whole = read(ANONYMOUS, 0, MIB as u32);
        let answer = peer.call(&[put(&file), whole, write(ANONYMOUS, 0, b"new")]);
        assert!(answer.get::<ReadOk<'_>>(1).data == &content[..MIB]);
        content[..3].copy_from_slice(b"two");
        let again = CallOptions { xid: Some(77), ..CallOptions::default() };
        for _ in 0..2 {
            let answer = peer.call_with(&again, &[put(&file), write(ANONYMOUS, 0, b"two"), whole]);
            assert!(answer.last::<ReadOk<'_>>().data == &content[..MIB]);
        }
    });
}

#[test]
fn what_a_client_has_left_unread_reaches_no_other() {
    serving(DIRECTORIES, |rig, peer| {
        let (file, content) = patterned(rig, peer);
        for _ in 0..8 {
            let mut leaver = rig.peer();
            for _ in 0..16 {
                leaver.send(&CallOptions::default(), &[put(&file), read(ANONYMOUS, 0, MIB as u32)]);
            }
            leaver.receive();
            drop(leaver);
            let answer = peer.on(&file, read(ANONYMOUS, MIB as u64, MIB as u32));
            assert!(answer.last::<ReadOk<'_>>().data == &content[MIB..2 * MIB]);
        }
    });
}
