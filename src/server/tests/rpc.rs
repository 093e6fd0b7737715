//! The RPC layer's answers, word for word as RFC 5531 §9 has them.

use std::net::Ipv4Addr;

use super::fixture::*;
use crate::Export;

const BAD_CREDENTIAL: &[u32] = &[1, 1, 1, 1];

/// A NULL call with this credential.
fn null_as(flavor: u32, body: &[u32]) -> Vec<u32> {
    [&NULL_CALL[..5], &[flavor, 4 * body.len() as u32], body, &[0, 0]].concat()
}

/// The body of an AUTH_SYS credential.
fn auth_sys(name_bytes: u32, groups: u32) -> Vec<u32> {
    let name = vec![0x6161_6161; name_bytes.div_ceil(4) as usize];
    [&[0, name_bytes], &name[..], &[ALICE, ALICE, groups], &vec![7; groups as usize]].concat()
}

#[test]
fn each_call_gets_its_acceptance_or_refusal_and_the_connection_stays() {
    let null_with = |index: usize, word| {
        let mut call = NULL_CALL.to_vec();
        call[index] = word;
        call
    };
    let cases: [(&str, Vec<u32>, &[u32]); _] = [
        ("NULL", NULL_CALL.to_vec(), &SUCCESS),
        ("RPC version 1", null_with(1, 1), &[1, 1, 0, 2, 2]),
        ("RPC version 3", null_with(1, 3), &[1, 1, 0, 2, 2]),
        ("the MOUNT program", null_with(2, 100_005), &[1, 0, 0, 0, 1]),
        ("NFS version 3", null_with(3, 3), &[1, 0, 0, 0, 2, 4, 4]),
        ("NFS version 5", null_with(3, 5), &[1, 0, 0, 0, 2, 4, 4]),
        ("procedure 2", null_with(4, 2), &[1, 0, 0, 0, 3]),
        ("COMPOUND without arguments", null_with(4, 1), &GARBAGE_ARGS),
        ("AUTH_SYS at its limits", null_as(1, &auth_sys(255, 16)), &SUCCESS),
        ("a long machine name", null_as(1, &auth_sys(256, 0)), BAD_CREDENTIAL),
        ("17 groups", null_as(1, &auth_sys(0, 17)), BAD_CREDENTIAL),
        ("groups that are not there", null_as(1, &[0, 0, 1, 1, u32::MAX]), BAD_CREDENTIAL),
        ("an empty AUTH_SYS", null_as(1, &[]), BAD_CREDENTIAL),
        ("a credential of 404 bytes", null_as(0, &[0; 101]), BAD_CREDENTIAL),
        ("a credential that is not there", null_with(6, u32::MAX), BAD_CREDENTIAL),
        ("AUTH_DH", null_as(3, &[0; 4]), BAD_CREDENTIAL),
        ("an unassigned flavor", null_as(0x7654_3210, &[]), BAD_CREDENTIAL),
        ("a verifier that is not there", null_with(8, 8), &[1, 1, 1, 3]),
    ];
    let rig = Rig::memory();
    let mut wire = Wire::connect(rig.address());
    for (name, call, reply) in cases {
        assert_eq!(wire.exchange(&message(&call)), Some(bytes_of(reply)), "{name}");
    }
}

#[test]
fn a_record_that_is_no_call_closes_its_connection_alone() {
    let rig = Rig::memory();
    let mut bystander = Wire::connect(rig.address());
    for bytes in [vec![], vec![1, 2, 3], message(&[]), message(&SUCCESS), message(&[2; 9])] {
        assert_eq!(Wire::connect(rig.address()).exchange(&bytes), None, "{bytes:?}");
        bystander.ping();
    }
}

#[test]
fn only_peers_in_an_allowed_network_are_served() {
    const TOO_WEAK: [u32; 4] = [1, 1, 1, 5];
    let export = Export::memory().allow("127.0.0.4/31".parse().unwrap());
    let rig = Rig::of(export.allow("127.0.0.9/32".parse().unwrap()));
    let from = |host| Wire::connect_from(Ipv4Addr::new(127, 0, 0, host), rig.address());
    let make = |name| compound_call(&[Op::PutRootFh, mkdir(name)]);
    for host in [1, 3, 6, 8] {
        for call in [message(&NULL_CALL), make(b"dir")] {
            assert_eq!(from(host).exchange(&call), Some(bytes_of(&TOO_WEAK)), "{host}");
        }
    }
    for (host, status) in [(4, Status::Ok), (5, Status::Exist), (9, Status::Exist)] {
        assert_eq!(results_of(&from(host).exchange(&make(b"dir")).unwrap()).status, status);
    }
}
