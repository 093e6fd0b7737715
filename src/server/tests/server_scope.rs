//! The server scope of NFSv4.1 (RFC 5661 §2.10.4).

use super::fixture::*;
use crate::Export;

/// Its owner and its scope.
fn identity(rig: &Rig) -> (Vec<u8>, Vec<u8>) {
    let answer = Wire::connect(rig.address()).bare(&[Op::ExchangeId(exchange_id(b"name", 1))]);
    let ExchangeIdOk { major_id, scope, .. } = answer.last();
    (major_id.0.into(), scope.0.into())
}

#[test]
fn servers_of_one_scope_have_different_owners_and_refuse_each_others_sessions() {
    let [a, b] = [(); 2].map(|()| Rig::built(on_loopback(Export::memory()).server_scope("pool")));
    let [(owner_a, scope_a), (owner_b, scope_b)] = [&a, &b].map(identity);
    assert_eq!([scope_a, scope_b], [b"pool"; 2]);
    assert_ne!(owner_a, owner_b);

    let (mut client, _at_home_there) = (Seated::new(&a), Seated::new(&b));
    client.wire = Wire::connect(b.address());
    assert_eq!(client.call(&[Op::PutRootFh]).status, Status::BadSession);
}

#[test]
fn the_default_scope_is_the_owner_and_a_given_one_must_fit_the_protocol() {
    let (owner, scope) = identity(&Rig::memory());
    assert_eq!((scope.len(), scope), (16, owner));
    for bytes in [0, 1025] {
        let error = on_loopback(Export::memory()).server_scope(vec![1; bytes]).plan().unwrap_err();
        assert!(error.to_string().contains("1 to 1024 bytes"), "{error}");
    }
}
