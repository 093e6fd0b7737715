//! Pipelining, and replies that break the rules.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use super::mock::*;
use crate::client::error::Cause;
use crate::client::*;
use crate::proto::{Op, OpCode, ReadOk, Stability, StateId, WriteArgs};
use crate::rpc::{self, Credential, Refusal, VersionRange};

fn connect(serve: impl FnOnce(TcpStream) + Send + 'static) -> Connection {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || serve(listener.accept().unwrap().0));
    Connection::connect(address, SourcePort::Any, Credential::None, Duration::from_secs(60))
        .unwrap()
}

/// Calls GETFH on a server that sends what `bytes` makes of the xid, and hangs up.
fn get_handle(bytes: impl FnOnce(u32) -> Vec<u8> + Send + 'static) -> Result<Handle> {
    let mut connection = connect(|mut stream| {
        let xid = xid_of(&read_call(&mut stream).unwrap());
        stream.write_all(&bytes(xid)).ok();
    });
    connection.compound(&[Op::GetFh])?.take(OpCode::GetFh).map(Handle::from_wire)
}

fn handle_reply(xid: u32, handle: &[u8]) -> Vec<u8> {
    reply(xid, &[(OpCode::GetFh, Ok(encoded(&handle)))])
}

fn write_of(data: &[u8]) -> Op<'_> {
    let (stateid, stability) = (StateId::ANONYMOUS, Stability::Unstable);
    Op::Write(WriteArgs { stateid, offset: 0, stability, data })
}

#[test]
fn replies_in_any_order_find_their_calls() {
    let mut connection = connect(|mut stream| {
        let xids: Vec<_> = (0..3).map(|_| xid_of(&read_call(&mut stream).unwrap())).collect();
        for index in [2, 0, 1] {
            stream.write_all(&record(&reply(xids[index], &[]))).unwrap();
        }
    });
    let mut batch = Batch::default();
    for token in 0..3 {
        connection.queue(&mut batch, &CallOptions::default(), &[], token);
    }
    connection.flush(&mut batch).unwrap();
    assert_eq!([(); 3].map(|()| connection.receive().unwrap().token), [2, 0, 1]);
}

#[test]
fn a_flush_finishes_when_both_directions_are_full() {
    const CALLS: usize = 64;
    let data = vec![7; (1 << 20) + 1];
    let echo = data.clone();
    // This server reads no call until it has written the last reply.
    let mut connection = connect(move |mut stream| {
        while let Some(call) = read_call(&mut stream) {
            assert!(call.ends_with(&encoded(&&echo[..])));
            let result = (OpCode::Read, Ok(encoded(&ReadOk { eof: true, data: &echo })));
            stream.write_all(&record(&reply(xid_of(&call), &[result]))).unwrap();
        }
    });
    let mut batch = Batch::default();
    for token in 0..CALLS {
        connection.queue(&mut batch, &CallOptions::default(), &[write_of(&data)], token);
    }
    connection.flush(&mut batch).unwrap();
    for _ in 0..CALLS {
        let read: ReadOk<'_> = connection.receive().unwrap().next(OpCode::Read).unwrap();
        assert!(read.data == data);
    }
}

#[test]
fn a_server_that_floods_a_flush_is_cut_off() {
    let mut connection = connect(|mut stream| drop(io::copy(&mut io::repeat(0), &mut stream)));
    let error = connection.compound(&[write_of(&vec![0; 64 << 20])]).unwrap_err();
    assert!(error.to_string().contains("more than it was asked for"), "{error}");
}

#[test]
fn silence_and_endless_empty_fragments_time_out() {
    let silent = connect(|mut stream| while read_call(&mut stream).is_some() {});
    let endless = connect(|mut stream| drop(io::copy(&mut io::repeat(0), &mut stream)));
    for mut connection in [silent, endless] {
        connection.timeout = Duration::from_millis(50);
        assert!(matches!(connection.compound(&[]).unwrap_err().cause(), Cause::TimedOut(_)));
        assert!(matches!(connection.compound(&[]).unwrap_err().cause(), Cause::Broken));
    }
}

#[test]
fn a_reply_cut_at_any_length_is_malformed() {
    let whole_bytes = handle_reply(0, b"handle").len();
    for len in 0..whole_bytes {
        let error =
            get_handle(move |xid| record(&handle_reply(xid, b"handle")[..len])).unwrap_err();
        assert!(matches!(error.cause(), Cause::Protocol(_)), "{len}: {error}");
    }
    get_handle(|xid| record(&handle_reply(xid, b"handle"))).unwrap();
}

#[test]
fn each_faulty_reply_is_named() {
    type Case = (fn(u32) -> Vec<u8>, &'static str);
    let cases: [Case; 8] = [
        (|_| Vec::new(), "closed the connection"),
        (|xid| record(&handle_reply(xid, b"handle"))[..9].to_vec(), "closed the connection"),
        (|_| b"HTTP/1.1 400 Bad Request\r\n".to_vec(), "too long"),
        (|xid| record(&handle_reply(!xid, b"handle")), "not made"),
        (|xid| record(&handle_reply(xid, &[0; 129])), "malformed"),
        (|xid| record(&reply(xid, &[])), "too few results"),
        (|xid| record(&reply(xid, &[(OpCode::PutFh, Ok(vec![]))])), "another operation"),
        (
            |xid| {
                let outcome = Err(Refusal::ProgramVersion(VersionRange::only(3)));
                record(&encoded(&rpc::Reply { xid, outcome }))
            },
            "versions 3 to 3",
        ),
    ];
    for (bytes, fault) in cases {
        let message = get_handle(bytes).unwrap_err().to_string();
        assert!(message.contains(fault), "{fault}: {message}");
    }
}
