//! The choice of chunks, against the responder's logic and without a device.

use trunkline_rdma::{CallLayout, Chunk, Form, Header, ReadSegment, ReplyPlan, Segment};

use super::chunks::{MAX_ROOM_BYTES, Plan, Thresholds, assemble};
use super::outline::{Outline, padded};
use crate::client::{Batch, Result};
use crate::proto::*;
use crate::rpc::{Call, Credential, MARK_BYTES};
use crate::xdr::{Bounded, Decoder, Encoder};

const XID: u32 = 7;
const LINUX: Thresholds = Thresholds { call_bytes: 4096, reply_bytes: 4096 };
const THRESHOLDS: [Thresholds; 3] = [
    LINUX,
    Thresholds { call_bytes: 1024, reply_bytes: 4096 },
    Thresholds { call_bytes: 4096, reply_bytes: 1024 },
];

fn read(count: usize) -> Op<'static> {
    Op::Read(ReadArgs { stateid: StateId::ANONYMOUS, offset: 0, count: count as u32 })
}

fn write(data: &[u8]) -> Op<'_> {
    let (stateid, stability) = (StateId::ANONYMOUS, Stability::Unstable);
    Op::Write(WriteArgs { stateid, offset: 0, stability, data })
}

/// The second call of a batch, and its outline.
fn call_of(ops: &[Op<'_>]) -> (Vec<u8>, Outline) {
    let (program, version, procedure) = (PROGRAM, VERSION, PROC_COMPOUND);
    let call = Call { xid: XID, program, version, procedure, credential: Credential::None };
    let mut batch = Batch::default();
    for ops in [&[write(b"odd")], ops] {
        let count = ops.len() as u32;
        batch.push(
            (&call, &CompoundHeader { tag: Bounded(b""), minor_version: 0, count }, None),
            ops,
            Some,
        );
    }
    batch.mark_calls_sent(1);
    let bytes = batch.unsent().collect::<Vec<_>>().concat();
    (bytes[MARK_BYTES..].into(), batch.outlines().next().unwrap().1.clone())
}

fn plan_of(ops: &[Op<'_>]) -> Plan {
    Plan::new(&call_of(ops).1, LINUX)
}

fn places(plan: &Plan) -> [Option<Segment>; 3] {
    [(1, plan.fetched.len()), (2, plan.write_bytes), (3, plan.reply_bytes)]
        .map(|(key, len)| (len > 0).then_some(Segment { key, len: len as u32, offset: 64 }))
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251 + 1) as u8).collect()
}

#[test]
fn everyday_calls_need_no_chunk() {
    let none = Plan { fetched: 0..0, write_bytes: 0, reply_bytes: 0 };
    for op in [Op::GetAttr(Bitmap::KNOWN), Op::GetFh, read(0), read(2048), write(&[0; 2048])] {
        assert_eq!(plan_of(&[Op::PutRootFh, op]), none, "{:?}", op.code());
    }
}

#[test]
fn write_data_goes_by_read_chunk_and_any_other_long_call_whole() {
    let data = pattern(4097);
    let ops = [write(b"short"), write(&data), Op::GetFh];
    assert!(call_of(&ops).0[plan_of(&ops).fetched] == data);
    for ops in [&[Op::Lookup(&data)][..], &[write(&data), write(&data)]] {
        assert_eq!(plan_of(ops).fetched, 0..call_of(ops).0.len());
    }
}

#[test]
fn a_final_read_gets_a_write_chunk_and_any_other_long_reply_a_reply_chunk() {
    let rooms = |ops: &[Op<'_>]| (plan_of(ops).write_bytes, plan_of(ops).reply_bytes);
    assert_eq!(rooms(&[read(4097)]), (4097, 0));
    assert_eq!(rooms(&[read(u32::MAX as usize)]), (MAX_ROOM_BYTES, 0));
    assert!(matches!(rooms(&[Op::ReadLink]), (0, 4096..)));
    assert!(matches!(rooms(&[Op::ReadLink, read(5000)]), (0, 9096..)));
    assert!(matches!(rooms(&[read(5000), Op::GetFh]), (0, 5000..)));
    assert!(matches!(rooms(&[read(5000), read(5000)]), (0, 10_000..)));

    let attributes = Bitmap::EMPTY;
    let list =
        ReadDirArgs { cookie: 0, verifier: [0; 8], dir_count: 0, max_count: 9000, attributes };
    assert!(matches!(rooms(&[Op::ReadDir(list)]), (0, 9000..)));
    let acl = Decoder::new(&[0, 0, 0, 1, 0, 0, 0x10, 0]).get().unwrap();
    assert!(matches!(rooms(&[Op::GetAttr(acl)]), (0, 4097..)));
}

#[test]
fn a_call_of_any_size_fits_its_message_and_is_put_together_again() {
    let data = pattern(4200);
    for (inline, len) in THRESHOLDS.into_iter().flat_map(|it| (0..4200).map(move |len| (it, len))) {
        for ops in [
            &[write(&data[..len]), Op::GetFh][..],
            &[write(&data[..len]), Op::SecInfo(b""), read(5000)],
            &[Op::Lookup(&data[..len]), write(&data[..99])],
        ] {
            let (call, outline) = call_of(ops);
            let plan = Plan::new(&outline, inline);
            let header = plan.header(XID, 1, places(&plan));
            let fetched = plan.fetched;
            let sent =
                [&call[..fetched.start], &call[fetched.start + padded(fetched.len())..]].concat();
            assert!(header.encoded_bytes() + sent.len() <= inline.call_bytes, "{len}");

            let layout = CallLayout::new(&header, sent.len(), usize::MAX).unwrap();
            let mut whole = vec![0xff; layout.bytes()];
            layout.fill_local(&sent, &mut whole);
            for (at, segment) in layout.remote() {
                whole[at..][..segment.len as usize].copy_from_slice(&call[fetched.clone()]);
            }
            assert!(whole == call, "{len}");
        }
    }
}

#[test]
fn the_longest_reply_to_a_read_of_any_size_fits_and_is_put_together_again() {
    let data = pattern(4200);
    for (inline, len) in THRESHOLDS.into_iter().flat_map(|it| (0..4200).map(move |len| (it, len))) {
        for ops in [&[read(len)][..], &[Op::SecInfo(b""), read(len)]] {
            let outline = call_of(ops).1;
            let mut reply = Encoder::default();
            reply.put(&XID);
            reply.raw(&vec![9; outline.reply_bytes - 8]);
            let item = reply.len() + 4..reply.len() + 4 + len;
            reply.opaque(&data[..len]);

            let plan = Plan::new(&outline, inline);
            let places @ [_, write, long] = places(&plan);
            let call = plan.header(XID, 1, places);
            let answer = ReplyPlan::new(call, reply.len(), [item], inline.reply_bytes, 1).unwrap();
            let mut reduced = vec![0; answer.reduced_bytes()];
            answer.reduce([reply.as_bytes()], &mut reduced);

            let sent = if answer.header.form == Form::Inline { &reduced[..] } else { &[] };
            let (write, long) = (write.zip(Some(&data[..len])), long.zip(Some(&reduced[..])));
            let mut whole = Vec::new();
            assemble((&answer.header, sent), write, long, &mut whole).unwrap();
            assert!(whole == reply.as_bytes(), "{len}");
        }
    }
}

#[test]
fn a_reply_that_departs_from_the_offer_is_refused() {
    let plan = Plan { fetched: 0..0, write_bytes: 8, reply_bytes: 8 };
    let places @ [_, write, long] = places(&plan);
    let body = [XID.to_be_bytes(), 8u32.to_be_bytes()].concat();
    let outcome = |change: fn(&mut Header)| -> Result<()> {
        let mut header = Header { form: Form::Long, ..plan.header(XID, 1, places) };
        change(&mut header);
        let (write, long) = (write.zip(Some(&[1; 8][..])), long.zip(Some(&body[..])));
        assemble((&header, &body), write, long, &mut Vec::new())
    };
    outcome(|_| {}).unwrap();

    const OTHER: Segment = Segment { key: 2, len: 0, offset: 0 };
    type Case = (fn(&mut Header), &'static str);
    let cases: [Case; 11] = [
        (|it| it.chunks.writes[0].0[0].len = 9, "not offered"),
        (|it| it.chunks.writes[0].0[0].key = 3, "not offered"),
        (|it| it.chunks.writes[0].0[0].offset = 0, "not offered"),
        (|it| it.chunks.writes[0].0.push(OTHER), "not offered"),
        (|it| it.chunks.writes.push(Chunk::default()), "not offered"),
        (|it| it.chunks.reply.as_mut().unwrap().0[0].len = 12, "not offered"),
        (|it| it.chunks.reads.push(ReadSegment { position: 0, segment: OTHER }), "not offered"),
        (|it| it.chunks.writes[0].0[0].len = 7, "another length"),
        (|it| it.chunks.reply = None, "not where"),
        (|it| it.form = Form::Inline, "not where"),
        (|it| it.xid += 1, "another call's"),
    ];
    for (change, fault) in cases {
        let message = outcome(change).unwrap_err().to_string();
        assert!(message.contains(fault), "{fault}: {message}");
    }
    let unasked = plan.header(XID, 1, places);
    let error = assemble((&unasked, &body), None, None, &mut Vec::new()).unwrap_err();
    assert!(error.to_string().contains("not offered"), "{error}");
}
