//! Every way in which a call and its reply can travel.

use trunkline_rdma::verbs::Limits;

use super::*;
use crate::transport::rdma::pretend;

/// WRITEs by read chunk, alone and within a long call, and READs by write chunk.
fn move_data_both_ways(bench: &mut Bench, sizes: &[(usize, usize)]) {
    let mut requester = bench.connect();
    for (&(len, segment_bytes), long) in sizes.iter().zip([false, true].into_iter().cycle()) {
        bench.peer.on(&bench.file, truncate(ANONYMOUS, 0)).ok();
        let data = pattern(len);
        let (call, position) = reduced_write(&bench.file, &data);
        let (base, source) = (requester.expose(&call), requester.expose(&data));
        let item = (position, &source.chunk(segment_bytes));
        match long {
            true => requester
                .send(&header(&call, Form::Long, fetching(&[(0, &base.chunk(50)), item])), &[]),
            false => requester.send(&header(&call, Form::Inline, fetching(&[item])), &call),
        }
        let answer = results_of(&requester.receive().unwrap().1[4..]);
        assert_eq!(
            (answer.get::<WriteOk>(1).count as usize, answer.handle()),
            (len, bench.file.clone())
        );

        // As from Linux, with room for padding.
        let room = requester.room(len + 4);
        let chunk = room.chunk(segment_bytes);
        let (reply, inline) =
            requester.exchange(&bench.read_call(len), offering([chunk.clone()], None)).unwrap();
        assert!(inline.ends_with(&bytes_of(&[1, len as u32])), "eof and the length end it");
        assert_eq!(
            (reply.chunks.writes[0].0.len(), reply.chunks.writes[0].bytes()),
            (chunk.0.len(), len)
        );
        assert!(room.0[..len] == data && room.0[len..] == [0xee; 4], "{len} bytes");
    }
}

#[test]
fn data_of_any_length_moves_in_any_segments() {
    let Some(mut bench) = Bench::start(Export::memory()) else { return };
    // 150 segments are more than the send queue holds.
    move_data_both_ways(
        &mut bench,
        &[(1, 1), (3, 2), (4097, 4096), (150, 1), (1050, 7), (MIB, 65_537)],
    );
}

#[test]
fn a_device_with_shallow_queues_or_iwarps_rules_works_too() {
    let shallow = |limits: &mut Limits| {
        (limits.max_queue_depth, limits.max_reads_out, limits.can_invalidate) = (4, 1, false);
        limits.max_completions = 16;
    };
    let iwarp = |limits: &mut Limits| limits.reads_need_remote_write = true;
    for (adjust, credits) in [(shallow as fn(&mut Limits), 3), (iwarp, 64)] {
        let _pretence = pretend(adjust);
        let Some(mut bench) = Bench::start(Export::memory()) else { return };
        let mut first = bench.connect();
        assert_eq!((first.ping(), first.server.remote_invalidation), (credits, credits == 64));
        move_data_both_ways(&mut bench, &[(1001, 50), (70_000, 4096)]);
        // The shallow completion queue has room for two.
        let others: Vec<_> = (0..2).map(|_| Requester::connect(bench.address(), LINUX)).collect();
        assert_eq!(others.iter().all(Result::is_ok), credits == 64);
    }
}

#[test]
fn results_pair_up_with_the_write_chunks_in_order() {
    let Some(mut bench) = Bench::start(Export::memory()) else { return };
    let root = bench.peer.root();
    let link = bench.peer.handle_after(&root, create(CreateType::Link(b"a/target"), b"link"));
    let mut requester = bench.connect();
    let rooms = [(); 3].map(|()| requester.room(64));
    let chunks = [rooms[0].whole(), Chunk::default(), rooms[1].whole(), rooms[2].whole()];
    // The first READ asks for more than its chunk holds, and the file has less.
    let reads = [read(ANONYMOUS, 0, 5000), read(ANONYMOUS, 1, 3)];
    let call = compound_call(&[put(&bench.file), reads[0], reads[1], put(&link), Op::ReadLink]);
    let (reply, inline) = requester.exchange(&call, offering(chunks, None)).unwrap();
    let shapes: Vec<_> =
        reply.chunks.writes.iter().map(|chunk| (chunk.0.len(), chunk.bytes())).collect();
    assert_eq!(shapes, [(1, CONTENT.len()), (0, 0), (1, 8), (1, 0)]);
    assert_eq!((&rooms[0].0[..CONTENT.len()], &rooms[1].0[..8]), (CONTENT, &b"a/target"[..]));
    let rest = bytes_of(&[OpCode::PutFh as u32, 0, OpCode::ReadLink as u32, 0, 8]);
    assert!(inline.ends_with(&[&CONTENT[1..4], &[0], &rest].concat()));
}

#[test]
fn a_reply_goes_inline_up_to_the_peers_threshold_and_by_reply_chunk_beyond() {
    let Some(mut bench) = Bench::start(Export::memory()) else { return };
    let data = pattern(5000);
    bench.peer.on(&bench.file, write(ANONYMOUS, 0, &data)).ok();
    for settings in [Settings::BASIC, LINUX] {
        let mut requester = Requester::connect(bench.address(), settings).unwrap();
        assert_eq!((requester.server.send_bytes, requester.server.receive_bytes), (4096, 4096));
        // Both headers, the results of PUTFH and READ, and a reply chunk of two segments.
        let longest_inline = settings.receive_bytes - (28 + 24 + 12 + 8 + 16 + 36);
        for len in [0, longest_inline - 1, longest_inline, longest_inline + 1, 5000] {
            let room = requester.room(6000);
            let offer = offering([], Some(room.chunk(3000)));
            let (reply, inline) = requester.exchange(&bench.read_call(len), offer).unwrap();
            let claimed = reply.chunks.reply.unwrap().bytes();
            assert_eq!(
                reply.form,
                if len > longest_inline { Form::Long } else { Form::Inline },
                "{len}"
            );
            assert_eq!(
                (claimed > 0, inline.is_empty()),
                (len > longest_inline, len > longest_inline)
            );
            let whole = [&inline, &room.0[..claimed]].concat();
            assert!(results_of(&whole[4..]).last::<ReadOk<'_>>().data == &data[..len]);
        }
    }
}

#[test]
fn a_call_that_comes_again_on_the_other_transport_gets_the_same_reply() {
    let Some(bench) = Bench::start(Export::memory()) else { return };
    let call =
        compound_call(&[Op::PutRootFh, mkdir(b"dir"), put(&bench.file), read(ANONYMOUS, 0, 3)]);
    let first = Wire::connect(bench.server.addresses()[0]).exchange(&call).unwrap();
    results_of(&first).ok();
    let mut requester = bench.connect();
    assert_eq!(requester.exchange(&call, Chunks::default()).unwrap().1[4..], first);
    let room = requester.room(3);
    let (_, inline) = requester.exchange(&call, offering([room.whole()], None)).unwrap();
    assert_eq!([&inline[4..], &room.0, &[0]].concat(), first);
}

#[test]
fn calls_that_need_more_than_the_registered_memory_wait_and_are_all_answered() {
    let gate = Gate::default();
    let Some(bench) = Bench::start(gate.export()) else { return };
    let mut requesters: Vec<_> = (0..6).map(|_| bench.connect()).collect();
    let rooms: Vec<_> = requesters.iter().map(|requester| requester.room(MIB)).collect();
    gate.shut();
    for (requester, room) in requesters.iter_mut().zip(&rooms) {
        for _ in 0..20 {
            let call = compound_call(&[put(&bench.file), COMMIT, read(ANONYMOUS, 0, 100)]);
            requester.send(
                &header(&call, Form::Inline, offering([room.whole(), room.whole()], None)),
                &call,
            );
        }
    }
    // 16 calls of 2 MiB fill the core's region. One without chunks does not wait for them.
    gate.wait_until_holding(16);
    let mut other = bench.connect();
    (0..5).for_each(|_| assert_eq!(other.ping(), 64));
    requesters.iter_mut().for_each(|requester| assert_eq!(requester.ping(), 64));
    let started = gate.arrivals();
    // One that has a part of the memory goes away.
    requesters.remove(0);
    gate.open();
    assert_eq!(started, 16);
    for requester in &mut requesters {
        (0..20).for_each(|_| {
            assert_eq!(requester.receive().unwrap().0.chunks.writes[0].bytes(), CONTENT.len())
        });
    }
}
