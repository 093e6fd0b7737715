//! The client against a server that stalls, delegates or lies.

use std::time::Duration;

use super::mock::*;
use crate::Transport;
use crate::client::error::Cause;
use crate::client::*;
use crate::proto::{Ace, Delegation, Op, OpCode, ReadDelegation, ReadOk, StateId, open_flag};

/// A server that gives `answers` to the first operations with `code`.
fn answering(code: OpCode, answers: Vec<Answer>) -> Mock {
    let mut answers = answers.into_iter();
    Mock::start(move |op| if op.code() == code { answers.next() } else { None })
}

fn open(mock: &Mock) -> (Client, File) {
    let mut client = mock.client();
    let file = client.open(&client.root(), "file", Access::ReadWrite).unwrap();
    (client, file)
}

#[test]
fn a_deferred_open_is_repeated_with_the_next_seqid_and_confirmed() {
    let confirm = opened(open_flag::CONFIRM, Delegation::None);
    let mock = answering(OpCode::Open, vec![Err(Status::Grace), Err(Status::Delay), confirm]);
    let (mut client, file) = open(&mock);
    client.close(file).unwrap();
    use OpCode::{Close, Open, OpenConfirm};
    assert_eq!(mock.seqids(), [(Open, 1), (Open, 2), (Open, 3), (OpenConfirm, 4), (Close, 5)]);
}

#[test]
fn an_operation_that_was_not_reached_keeps_its_seqid() {
    let mock = answering(OpCode::PutFh, vec![Ok(vec![]), Err(Status::Delay)]);
    let _open = open(&mock);
    assert_eq!((mock.count(OpCode::PutFh), mock.seqids()), (3, vec![(OpCode::Open, 1)]));
}

#[test]
fn repeating_has_a_bound() {
    let mock = Mock::start(|op| matches!(op, Op::Lookup(_)).then_some(Err(Status::Delay)));
    let options = Options { retry_for: Duration::from_millis(20), ..Options::default() };
    let mut client = Client::connect(&mock.target(), &options).unwrap();
    assert_eq!(client.lookup(&client.root(), "busy").unwrap_err().status(), Some(Status::Delay));
}

#[test]
fn a_delegation_is_returned_at_once() {
    let stateid = StateId { seqid: 1, other: [9; 12] };
    let mock = Mock::start(move |op| match op {
        Op::Open(_) => {
            let permissions = Ace { kind: 0, flags: 0, mask: 0, who: b"" };
            opened(0, Delegation::Read(ReadDelegation { stateid, recall: false, permissions }))
                .into()
        }
        Op::DelegReturn(returned) => {
            assert_eq!(*returned, stateid);
            None
        }
        _ => None,
    });
    let _open = open(&mock);
    assert_eq!(mock.count(OpCode::DelegReturn), 1);
}

#[test]
fn transfers_keep_to_the_limits_and_go_on_after_a_short_one() {
    let mock = answering(OpCode::Write, vec![written(1, [0; 8])]);
    let (mut client, mut file) = open(&mock);
    let mut data = vec![5; 2 * MAX_IO_BYTES as usize + 2];
    client.write(&mut file, 0, &data).unwrap();
    assert_eq!(client.read(&file, 0, &mut data).unwrap(), data.len());
    assert_eq!((mock.count(OpCode::Write), mock.count(OpCode::Read)), (4, 3));
    assert!(data[1..].iter().all(|byte| *byte == 5));
}

#[test]
fn transfers_of_impossible_lengths_are_refused() {
    for len in [0, 5] {
        let mock = Mock::start(move |op| match op {
            Op::Read(_) => Some(Ok(encoded(&ReadOk { eof: false, data: &vec![0; len] }))),
            Op::Write(_) => Some(written(len, [0; 8])),
            _ => None,
        });
        let (mut client, mut file) = open(&mock);
        let read = client.read(&file, 0, &mut [0; 4]).unwrap_err();
        let write = client.write(&mut file, 0, &[0; 4]).unwrap_err();
        assert!(matches!((read.cause(), write.cause()), (Cause::Protocol(_), Cause::Protocol(_))));
    }
}

#[test]
fn what_was_written_under_another_verifier_is_written_again_before_an_unlock() {
    let mock = answering(OpCode::Write, vec![written(1, [1; 8])]);
    let (mut client, mut file) = open(&mock);
    client.lock(&mut file, .., LockKind::Exclusive).unwrap();
    client.write(&mut file, 0, b"ab").unwrap();
    client.unlock(&mut file, ..).unwrap();
    assert!(mock.store().calls.last().unwrap().1.contains("Unlock"));
    let mut back = [0; 2];
    client.read(&file, 0, &mut back).unwrap();
    assert_eq!((&back, mock.count(OpCode::Commit)), (b"ab", 2));
}

#[test]
fn a_verifier_that_never_settles_fails_the_close_but_still_closes() {
    let mock = Mock::start(|op| matches!(op, Op::Write(_)).then(|| written(1, [1; 8])));
    let (mut client, mut file) = open(&mock);
    client.write(&mut file, 0, b"ab").unwrap();
    assert!(matches!(client.close(file).unwrap_err().cause(), Cause::WritesLost));
    assert_eq!(mock.count(OpCode::Close), 1);
}

#[test]
fn unstable_data_is_committed_before_it_piles_up() {
    let mock = Mock::start(|op| match op {
        Op::Write(args) => Some(written(args.data.len(), [0; 8])),
        _ => None,
    });
    let (mut client, mut file) = open(&mock);
    client.write(&mut file, 0, &vec![0; 33 << 20]).unwrap();
    assert_eq!(mock.count(OpCode::Commit), 2);
}

#[test]
fn a_listing_that_makes_no_progress_fails() {
    let mock = Mock::start(|op| matches!(op, Op::ReadDir(_)).then(|| Ok(vec![0; 16])));
    let mut client = mock.client();
    assert!(client.list(&client.root()).unwrap_err().to_string().contains("does not end"));
}

#[test]
fn a_reconnect_keeps_the_client_id_and_the_seqids() {
    let mock = Mock::start(|_| None);
    let (mut client, file) = open(&mock);
    client.reconnect(&mock.target(), Transport::Tcp).unwrap();
    client.close(file).unwrap();
    assert_eq!(mock.seqids(), [(OpCode::Open, 1), (OpCode::Close, 2)]);
}

#[test]
fn a_reconnect_to_another_server_fails_and_keeps_the_connection() {
    let mock = Mock::start(|_| None);
    let (mut client, file) = open(&mock);
    let other_directory = answering(OpCode::GetFh, vec![Ok(encoded(&&b"other"[..]))]);
    for other in [Mock::start(|_| None), other_directory] {
        let error = client.reconnect(&other.target(), Transport::Tcp).unwrap_err();
        assert!(error.to_string().contains("not the client's directory"), "{error}");
    }
    client.close(file).unwrap();
    assert_eq!(mock.count(OpCode::Close), 1);
}

#[test]
fn another_client_s_file_is_refused() {
    let mock = Mock::start(|_| None);
    let ((_, file), (mut other, _its_own)) = (open(&mock), open(&mock));
    let error = other.close(file).unwrap_err();
    assert!(error.to_string().contains("another client's"), "{error}");
    assert_eq!(mock.count(OpCode::Close), 0);
}

#[test]
fn faulty_options_are_refused_before_any_call() {
    let mock = Mock::start(|_| None);
    for options in [
        Options { timeout: Duration::ZERO, ..Options::default() },
        Options { connect_timeout: Duration::ZERO, ..Options::default() },
        Options { transports: vec![], ..Options::default() },
        Options { rdma_port: Some(0), ..Options::default() },
    ] {
        let error = Client::connect(&mock.target(), &options).unwrap_err();
        assert!(matches!(error.cause(), Cause::Usage(_)), "{error}");
    }
    assert!(mock.store().calls.is_empty());
}

#[cfg(not(feature = "rdma"))]
#[test]
fn a_build_without_rdma_names_the_feature() {
    let options = Options { transports: vec![Transport::Rdma], ..Options::default() };
    let error = Client::connect(&Mock::start(|_| None).target(), &options).unwrap_err();
    assert!(error.to_string().contains("--features rdma"), "{error}");
}
