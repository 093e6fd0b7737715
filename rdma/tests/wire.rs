//! Headers, chunks and private data, against RFC 8166. No device is needed.

use std::ops::Range;

use proptest::collection::vec;
use proptest::prelude::*;
use trunkline_rdma::*;

fn bytes_of(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn segment(offset: usize, len: usize) -> Segment {
    Segment { key: 7, len: len as u32, offset: offset as u64 }
}

fn chunk(lens: &[usize]) -> Chunk {
    Chunk(lens.iter().map(|&len| segment(0, len)).collect())
}

fn call(form: Form, chunks: Chunks) -> Header {
    Header { xid: 9, version: VERSION, credits: 1, form, chunks }
}

fn reading(form: Form, reads: &[(u32, usize)]) -> Header {
    let reads =
        reads.iter().map(|&(position, len)| ReadSegment { position, segment: segment(0, len) });
    call(form, Chunks { reads: reads.collect(), ..Chunks::default() })
}

fn encoded(header: &Header) -> Vec<u8> {
    let mut bytes = vec![0; header.encoded_bytes()];
    assert_eq!(header.encode(&mut bytes), bytes.len());
    bytes
}

#[test]
fn a_header_with_all_three_lists_has_the_rfcs_form() {
    let far = Segment { key: 5, len: 6, offset: 0x1_0000_0002 };
    let chunks = Chunks {
        reads: vec![ReadSegment { position: 40, segment: far }],
        writes: vec![chunk(&[8, 9]), chunk(&[])],
        reply: Some(chunk(&[10])),
    };
    let words = [
        &[9, 1, 1, 0][..],
        &[1, 40, 5, 6, 1, 2, 0],
        &[1, 2, 7, 8, 0, 0, 7, 9, 0, 0, 1, 0, 0],
        &[1, 1, 7, 10, 0, 0],
    ];
    let (header, bytes) = (call(Form::Inline, chunks), bytes_of(&words.concat()));
    assert_eq!(encoded(&header), bytes);
    assert_eq!(Header::decode(&[&bytes[..], b"body"].concat()), Ok((header, &b"body"[..])));
}

#[test]
fn errors_have_the_rfcs_form() {
    let cases = [
        (Fault::Chunk, &[9, 2, 3, 4, 2][..]),
        (Fault::Version { low: 1, high: 1 }, &[9, 2, 3, 4, 1, 1, 1]),
    ];
    for (fault, words) in cases {
        let header = Header::error(9, 2, 3, fault);
        assert_eq!(encoded(&header), bytes_of(words));
        assert_eq!(Header::decode(&bytes_of(words)), Ok((header, &[][..])));
    }
}

#[test]
fn a_faulty_header_is_answered_or_dropped_as_the_rfc_says() {
    let faulty = |version, fault| Unreadable::Faulty { xid: 9, version, fault };
    let cases: [(&[u32], _); 9] = [
        (&[9, 1, 1, 0, 0, 0], Unreadable::Discard),
        (&[9, 2, 1, 0, 0, 0], Unreadable::Discard),
        (&[9, 1, 1, 3, 0, 0, 0], Unreadable::Discard),
        (&[9, 1, 1, 4, 3, 0, 0], Unreadable::Discard),
        (&[9, 2, 1, 0, 0, 0, 0], faulty(2, Fault::Version { low: 1, high: 1 })),
        (&[9, 1, 1, 2, 0, 0, 0], faulty(1, Fault::Chunk)),
        (&[9, 1, 1, 0, 2, 0, 0], faulty(1, Fault::Chunk)),
        (&[9, 1, 1, 0, 0, 1, u32::MAX, 0], faulty(1, Fault::Chunk)),
        (&[9, 1, 1, 0, 1, 4, 7, 2, u32::MAX, u32::MAX, 0, 0, 0], faulty(1, Fault::Chunk)),
    ];
    for (words, expected) in cases {
        assert_eq!(Header::decode(&bytes_of(words)), Err(expected), "{words:?}");
    }
}

#[test]
fn a_read_list_that_makes_no_sense_is_refused() {
    let cases: [(_, &[_]); 8] = [
        (Form::Long, &[]),
        (Form::Long, &[(8, 4)]),
        (Form::Inline, &[(0, 4)]),
        (Form::Inline, &[(6, 4)]),
        (Form::Inline, &[(44, 4)]),
        (Form::Inline, &[(8, 8), (12, 4)]),
        (Form::Long, &[(0, 0), (4, 0), (0, 4)]),
        (Form::Inline, &[(8, 61)]),
    ];
    for (form, reads) in cases {
        assert_eq!(CallLayout::new(&reading(form, reads), 40, 100), Err(Fault::Chunk), "{reads:?}");
    }
    assert_eq!(CallLayout::new(&reading(Form::Inline, &[(40, 57)]), 40, 100).unwrap().bytes(), 100);
}

fn plan(
    writes: &[&[usize]],
    reply: Option<&[usize]>,
    bytes: usize,
    items: &[(usize, usize)],
) -> Result<ReplyPlan, Fault> {
    let chunks = Chunks {
        reads: vec![],
        writes: writes.iter().map(|lens| chunk(lens)).collect(),
        reply: reply.map(chunk),
    };
    ReplyPlan::new(
        call(Form::Inline, chunks),
        bytes,
        items.iter().map(|&(at, len)| at..at + len),
        1024,
        32,
    )
}

#[test]
fn a_write_chunk_comes_back_with_the_true_length_and_no_padding() {
    let planned = plan(&[&[4, 4, 4], &[], &[8]], None, 100, &[(8, 5), (20, 6)]).unwrap();
    assert_eq!(planned.header.chunks.writes, [chunk(&[4, 1, 0]), chunk(&[]), chunk(&[0])]);
    assert_eq!((planned.reduced_bytes(), planned.header.credits), (92, 32));
    assert_eq!(plan(&[&[4]], None, 100, &[(8, 5)]), Err(Fault::Chunk));
}

#[test]
fn the_reply_chunk_is_used_from_one_word_over_the_inline_threshold() {
    let form_and_chunk = |bytes| {
        plan(&[], Some(&[900, 900]), bytes, &[])
            .map(|plan| (plan.header.form, plan.header.chunks.reply))
    };
    // The header takes 28 bytes, and 36 more for the chunk.
    assert_eq!(form_and_chunk(960), Ok((Form::Inline, Some(chunk(&[0, 0])))));
    assert_eq!(form_and_chunk(964), Ok((Form::Long, Some(chunk(&[900, 64])))));
    assert_eq!(form_and_chunk(1804), Err(Fault::Chunk));
    assert!(plan(&[], None, 996, &[]).is_ok());
    assert_eq!(plan(&[], None, 1000, &[]), Err(Fault::Chunk));
    assert_eq!(plan(&[&[1; 70]], None, 4, &[]), Err(Fault::Chunk), "the header alone is too long");
}

#[test]
fn only_a_calls_one_key_is_invalidated() {
    let mut chunks = Chunks::default();
    assert_eq!(chunks.only_key(), None);
    chunks.writes.push(chunk(&[1, 2]));
    assert_eq!(chunks.only_key(), Some(7));
    chunks.reply = Some(Chunk(vec![Segment { key: 8, ..segment(0, 1) }]));
    assert_eq!(chunks.only_key(), None);
}

#[test]
fn private_data_is_found_anywhere_and_its_absence_means_the_basics() {
    let linux = [0xf6, 0xab, 0x0e, 0x18, 1, 1, 3, 3];
    let settings = Settings { remote_invalidation: true, send_bytes: 4096, receive_bytes: 4096 };
    assert_eq!(settings.to_private_data(), linux);
    assert_eq!(Settings::parse(&[&[9; 5][..], &linux, &[0; 40]].concat()), settings);
    for other in [&[][..], &[0; 56], &linux[..7], &[0xf6, 0xab, 0x0e, 0x18, 2, 1, 3, 3]] {
        assert_eq!(Settings::parse(other), Settings::BASIC);
    }
    assert_eq!(settings.inline_bytes_to(Settings::BASIC), 1024);
}

/// An XDR stream of fixed words and opaque items, with the items' places and the stream without them.
fn stream(parts: &[(usize, Vec<u8>)]) -> (Vec<u8>, Vec<Range<usize>>, Vec<u8>) {
    let (mut whole, mut items, mut reduced) = (vec![], vec![], vec![]);
    for (words, item) in parts {
        let fixed: Vec<u8> = (whole.len()..).take(4 * words).map(|at| at as u8 | 1).collect();
        whole.extend(&fixed);
        reduced.extend(&fixed);
        items.push(whole.len()..whole.len() + item.len());
        whole.extend(item);
        whole.resize(whole.len().next_multiple_of(4), 0);
    }
    (whole, items, reduced)
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_call_is_put_together_however_it_was_cut(
        parts in vec((1..6usize, vec(any::<u8>(), 0..40)), 1..4),
        segment_bytes in 1..50usize,
        long: bool,
    ) {
        let (whole, items, reduced) = stream(&parts);
        let memory = [&whole[..], &reduced].concat();
        let places = long.then_some((0, whole.len()..memory.len())).into_iter();
        let reads = places.chain(items.into_iter().map(|item| (item.start as u32, item))).flat_map(|(position, place)| {
            let end = place.end;
            place.step_by(segment_bytes).map(move |at| ReadSegment { position, segment: segment(at, segment_bytes.min(end - at)) })
        });
        let (form, inline) = if long { (Form::Long, &[][..]) } else { (Form::Inline, &reduced[..]) };
        let header = call(form, Chunks { reads: reads.collect(), ..Chunks::default() });
        let layout = CallLayout::new(&header, inline.len(), whole.len()).unwrap();
        let mut rebuilt = vec![0xee; layout.bytes()];
        layout.fill_local(inline, &mut rebuilt);
        for (at, Segment { len, offset, .. }) in layout.remote() {
            rebuilt[at..][..len as usize].copy_from_slice(&memory[offset as usize..][..len as usize]);
        }
        prop_assert_eq!(rebuilt, whole);
    }

    #[test]
    fn a_reply_loses_just_its_items_and_their_padding(
        parts in vec((1..6usize, vec(any::<u8>(), 0..40)), 1..4),
        slice_bytes in 1..50usize,
    ) {
        let (whole, items, reduced) = stream(&parts);
        let chunks = Chunks { writes: vec![chunk(&[13, 30]); items.len()], ..Chunks::default() };
        let plan = ReplyPlan::new(call(Form::Inline, chunks), whole.len(), items.clone(), 1024, 1).unwrap();
        let mut out = vec![0; plan.reduced_bytes()];
        plan.reduce(whole.chunks(slice_bytes), &mut out);
        prop_assert_eq!(out, reduced);
        prop_assert!(plan.header.chunks.writes.iter().map(Chunk::bytes).eq(items.iter().map(Range::len)));
    }

    #[test]
    fn any_header_that_decodes_encodes_to_the_same_bytes_and_lays_out_within_bounds(
        procedure in 0..2u32,
        words in vec(prop_oneof![4 => 0..2u32, 2 => (0..9u32).prop_map(|n| 4 * n), 1 => any::<u32>()], 3..40),
    ) {
        let message = bytes_of(&[&[9, 1, 1, procedure], &words[..]].concat());
        if let Ok((header, inline)) = Header::decode(&message) {
            prop_assert_eq!([&encoded(&header)[..], inline].concat(), message.clone());
            if let Ok(layout) = CallLayout::new(&header, inline.len(), 4096) {
                layout.fill_local(inline, &mut vec![0; layout.bytes()]);
                prop_assert!(layout.remote().all(|(at, segment)| at + segment.len as usize <= 4096));
            }
        }
    }
}
