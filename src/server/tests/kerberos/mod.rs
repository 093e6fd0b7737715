//! RPCSEC_GSS against a real KDC. Sections are those of RFC 2203.

mod realm;

use std::net::Ipv4Addr;
use std::path::Path;

use self::realm::{Context, Outcome, in_realm, initiate, offer};
use super::fixture::*;
use crate::rpc::gss::{KERBEROS_OID, MAX_SEQUENCE, Service};
use crate::xdr::Encoder;
use crate::{Builder, Error, Export, Rule, Security};

const SERVICES: [Service; 3] = [Service::None, Service::Integrity, Service::Privacy];
const KERBEROS: &[Security] = &[Security::Krb5p, Security::Krb5i, Security::Krb5];
const CREDENTIAL_PROBLEM: Outcome = Outcome::Denied(13);
const CONTEXT_PROBLEM: Outcome = Outcome::Denied(14);
const GARBAGE: Outcome = Outcome::Failed(4);

fn taking(security: &[Security]) -> Export {
    Export::memory().rule(Rule { security: security.into(), ..Rule::default() })
}

fn builder(keytab: &Path) -> Builder {
    on_loopback(taking(KERBEROS)).keytab(keytab)
}

fn serve(keytab: &Path) -> (Rig, Wire) {
    let rig = Rig::built(builder(keytab));
    let wire = Wire::connect(rig.address());
    (rig, wire)
}

#[test]
fn one_context_carries_each_service_on_every_core_and_address_and_privacy_hides_the_data() {
    in_realm(|keytab| {
        let rig = Rig::built(builder(&keytab).listen((Ipv4Addr::new(127, 0, 0, 2), 0).into()));
        let addresses = rig.server().addresses();
        let mut wires: Vec<_> = (0..8).map(|index| Wire::connect(addresses[index / 4])).collect();
        let mut context = Context::new(&mut wires[0], "daemon", Service::None);
        let ticket: ClientTicket = context.call(&mut wires[0], &[set_client_id(b"name", 1)]).last();
        let open = Owner::new(ticket.client, "opener")
            .create(b"file", CreateHow::Guarded(fattr!(mode: 0o600)));
        let ops = [Op::SetClientIdConfirm(ticket), Op::PutRootFh, Op::Open(open), Op::GetFh];
        let file = context.call(&mut wires[0], &ops).handle();
        for (index, (wire, service)) in wires.iter_mut().zip(SERVICES.iter().cycle()).enumerate() {
            context.service = *service;
            let data = vec![b'a' + index as u8; MIB - 1];
            context.call(wire, &[put(&file), write(ANONYMOUS, 0, &data)]).ok();
            let reply =
                wire.exchange(&context.encode(&[put(&file), read(ANONYMOUS, 0, MIB as u32)]));
            let is_plain = reply.as_ref().unwrap().windows(64).any(|bytes| bytes == &data[..64]);
            assert_eq!(is_plain, *service != Service::Privacy);
            let Outcome::Results(answer) = context.decode(reply) else { panic!("{service:?}") };
            assert!(answer.last::<ReadOk<'_>>().data == data, "{service:?}");
        }
    });
}

/// §5.3.3.1
#[test]
fn a_call_may_be_overtaken_within_the_window_and_never_runs_twice() {
    in_realm(|keytab| {
        let (rig, mut wire) = serve(&keytab);
        let mut context = Context::new(&mut wire, "daemon", Service::Integrity);
        let (highest, window) = (10_000, context.window);
        for (number, is_new) in [
            (highest, true),
            (highest - window + 1, true),
            (highest - window, false),
            (highest, false),
            (highest - 1, true),
        ] {
            context.sequence = number - 1;
            let outcome = context.attempt(&mut Wire::connect(rig.address()), &[Op::PutRootFh]);
            assert_eq!(outcome != Outcome::Closed, is_new, "{number}");
        }
        context.sequence = MAX_SEQUENCE - 1;
        assert_eq!(context.attempt(&mut wire, &[Op::PutRootFh]), CONTEXT_PROBLEM);
    });
}

/// §5.3.3.4
#[test]
fn an_altered_call_does_not_run_and_one_with_a_forged_header_does_not_move_the_window() {
    in_realm(|keytab| {
        let (_rig, mut wire) = serve(&keytab);
        let (mut context, make) =
            (Context::new(&mut wire, "daemon", Service::None), [Op::PutRootFh, mkdir(b"dir")]);
        for service in [Service::Integrity, Service::Privacy] {
            context.service = service;
            let mut call = context.encode(&make);
            let in_body = call.len() - 40;
            call[in_body] ^= 1;
            assert_eq!(context.decode(wire.exchange(&call)), GARBAGE);
        }
        context.encrypts = false;
        assert_eq!(context.attempt(&mut wire, &make), GARBAGE);
        context.encrypts = true;
        // The xid, the sequence number, the service and the handle.
        for at in [0, 41, 47, 60] {
            let mut call = context.encode(&make);
            call[at] ^= 1;
            assert_eq!(context.decode(wire.exchange(&call)), CREDENTIAL_PROBLEM, "{at}");
        }
        context.call(&mut wire, &make).ok();
    });
}

#[test]
fn a_context_ends_when_it_is_destroyed_and_when_its_ticket_expires() {
    in_realm(|keytab| {
        let (_rig, mut wire) = serve(&keytab);
        let mut context = Context::new(&mut wire, "daemon", Service::None);
        let call = context.destruction();
        assert_eq!(context.decode(wire.exchange(&call)), Outcome::Empty);
        assert_eq!(context.attempt(&mut wire, &[Op::PutRootFh]), CREDENTIAL_PROBLEM);
        let mut context = Context::new(&mut wire, "brief", Service::None);
        context.call(&mut wire, &[Op::PutRootFh]).ok();
        let end =
            eventually(&[Status::Ok], || match context.attempt(&mut wire, &[Op::PutRootFh]) {
                Outcome::Results(answer) => Err(answer.status),
                end => Ok(end),
            });
        assert_eq!(end, CONTEXT_PROBLEM);
    });
}

#[test]
fn rubbish_a_used_token_and_a_ticket_for_another_service_make_no_context() {
    in_realm(|keytab| {
        let (_rig, mut wire) = serve(&keytab);
        let used = initiate("daemon", "nfs/guest").1;
        assert_eq!(offer(&mut wire, &used).0, 0);
        for token in [
            vec![],
            vec![0x60; 999],
            used[..used.len() / 2].into(),
            used,
            initiate("daemon", "other/guest").1,
        ] {
            let (major, handle, ..) = offer(&mut wire, &token);
            assert!(major >> 16 != 0 && handle.is_empty(), "{major:x}");
        }
    });
}

#[test]
fn an_export_takes_only_its_flavors_and_secinfo_names_them() {
    in_realm(|keytab| {
        let rig = Rig::built(site([taking(&KERBEROS[..2]).at("/vol")]).keytab(keytab));
        let mut wire = Wire::connect(rig.address());
        let mut context = Context::new(&mut wire, "daemon", Service::Integrity);
        let vol = context.call(&mut wire, &walk("vol", Op::GetFh)).handle();
        context.service = Service::None;
        for ops in [&[Op::PutRootFh, Op::Lookup(b"vol")][..], &[put(&vol)]] {
            assert_eq!(wire.call(ops).status, Status::WrongSec);
            assert_eq!(context.call(&mut wire, ops).status, Status::WrongSec);
        }
        let mut expected = Encoder::default();
        for service in [3, 2] {
            expected.put(&6u32);
            expected.opaque(KERBEROS_OID);
            expected.raw(&bytes_of(&[0, service]));
        }
        let answer = wire.call(&[Op::PutRootFh, Op::SecInfo(b"vol")]);
        assert_eq!(answer.results[1].2, [&bytes_of(&[2]), expected.as_bytes()].concat());
    });
}

#[test]
fn a_principal_acts_as_its_user_and_owners_are_names() {
    in_realm(|keytab| {
        let (_rig, mut wire) = serve(&keytab);
        let owners = get_attr(&[Attr::Owner, Attr::OwnerGroup]);
        for (principal, user, group) in [
            ("daemon", "daemon", "daemon"),
            ("stranger", "nobody", "nogroup"),
            ("root/guest", "nobody", "nogroup"),
        ] {
            let mut context = Context::new(&mut wire, principal, Service::None);
            let answer = context.call(&mut wire, &[Op::PutRootFh, mkdir(&unique_name()), owners]);
            let (seen, names) =
                (answer.attributes(2), [user, group].map(|name| format!("{name}@example.test")));
            assert_eq!(
                [seen.owner.unwrap(), seen.owner_group.unwrap()],
                names.each_ref().map(String::as_bytes)
            );
        }
        let [mut daemon, mut bin] =
            ["daemon", "bin"].map(|name| Context::new(&mut wire, name, Service::None));
        let dir = daemon
            .call(
                &mut wire,
                &[Op::PutRootFh, mkdir(b"dir"), set_attr(fattr!(mode: 0o755)), Op::GetFh],
            )
            .handle();
        assert_eq!(bin.call(&mut wire, &[put(&dir), mkdir(b"new")]).status, Status::Access);
        for (owner, status) in [
            ("daemon@EXAMPLE.TEST", Status::Ok),
            ("bin@example.test", Status::Perm),
            ("daemon@example.org", Status::BadOwner),
            ("stranger@example.test", Status::BadOwner),
            ("1", Status::BadOwner),
        ] {
            let ops = [put(&dir), set_attr(fattr!(owner: owner.as_bytes()))];
            assert_eq!(daemon.call(&mut wire, &ops).status, status, "{owner}");
        }
    });
}

/// RFC 7931 §8.4.5.1, and RFC 7530 §3.3.3.
#[test]
fn a_client_id_belongs_to_its_principal_and_gets_no_callback() {
    in_realm(|keytab| {
        let rig = Rig::built(on_loopback(taking(Security::ALL)).keytab(keytab));
        let (mut wire, service) = (Wire::connect(rig.address()), CallbackService::new());
        let [mut own, mut other] =
            ["stranger", "brief"].map(|name| Context::new(&mut wire, name, Service::Integrity));
        let ticket: ClientTicket = own
            .call(&mut wire, &[set_callback(b"name", 1, service.address(), service.ident)])
            .last();
        let confirm = [Op::SetClientIdConfirm(ticket)];
        assert_eq!(other.call(&mut wire, &confirm).status, Status::ClidInUse);
        assert_eq!(wire.call(&confirm).status, Status::ClidInUse);
        own.call(&mut wire, &confirm).ok();
        let (file, mut owner) =
            (rig.peer().file("file", 0o666), Owner::new(ticket.client, "opener"));
        let opened =
            own.call(&mut wire, &[Op::PutRootFh, Op::Open(owner.open(b"file", share::READ, 0))]);
        own.call(&mut wire, &[put(&file), owner.confirm(opened.last::<OpenOk<'_>>().stateid)]).ok();
        let opened =
            own.call(&mut wire, &[Op::PutRootFh, Op::Open(owner.open(b"file", share::READ, 0))]);
        assert_eq!(opened.last::<OpenOk<'_>>().delegation, Delegation::None);
        // Both principals act as the anonymous user, as does AUTH_SYS's nobody.
        assert_eq!(other.call(&mut wire, &[set_client_id(b"name", 2)]).status, Status::ClidInUse);
        assert_eq!(rig.user(NOBODY).call(&[set_client_id(b"name", 2)]).status, Status::ClidInUse);
        Context::new(&mut wire, "stranger", Service::Privacy)
            .call(&mut wire, &[set_client_id(b"name", 2)])
            .ok();
    });
}

#[test]
fn a_missing_keytab_stops_the_start_with_a_remedy() {
    let error = builder(Path::new("/no/such/keytab")).start().err().unwrap();
    assert!(
        matches!(error, Error::Kerberos { .. }) && error.to_string().contains("nfs/HOST"),
        "{error}"
    );
}

/// RFC 5661 §2.10.8.3
#[test]
fn only_its_machine_binds_to_or_ends_the_sessions_of_a_protected_client() {
    in_realm(|keytab| {
        let (rig, mut wire) = serve(&keytab);
        let [mut machine, mut user] =
            ["root/guest", "daemon"].map(|name| Context::new(&mut wire, name, Service::None));
        let codes = [
            OpCode::BindConnToSession,
            OpCode::CreateSession,
            OpCode::DestroySession,
            OpCode::DestroyClientId,
            OpCode::ExchangeId,
        ];
        let asked =
            ProtectedOperations { enforced: Bitmap::of_operations(&codes), allowed: Bitmap::EMPTY };
        let exchange = [Op::ExchangeId(ExchangeIdArgs {
            protection: Protection::Machine(asked),
            ..exchange_id(b"name", 1)
        })];
        assert_eq!(machine.call(&mut wire, &exchange).status, Status::Inval);
        (machine.service, user.service) = (Service::Integrity, Service::Integrity);
        let known = machine.call(&mut wire, &exchange);
        assert_eq!(known.last::<ExchangeIdOk<'_>>().protection, Protection::Machine(asked));
        let args = create_session(&known.last(), LIMITS);
        let CreateSessionOk { session, .. } =
            machine.call(&mut wire, &[Op::CreateSession(args)]).last();

        let sequence = [Op::Sequence(SequenceArgs {
            session,
            sequence: 1,
            slot: 0,
            highest_slot: 0,
            is_cached: false,
        })];
        let mut other = Wire::connect(rig.address());
        for op in [
            Op::BindConnToSession(Binding {
                session,
                direction: Direction::Fore,
                steps_up_to_rdma: false,
            }),
            Op::CreateSession(CreateSessionArgs { sequence: 2, ..args }),
            Op::DestroySession(session),
        ] {
            let is_bound = op.code() != OpCode::BindConnToSession;
            assert_eq!(
                user.call(&mut other, &sequence).status,
                if is_bound { Status::Ok } else { Status::ConnNotBoundToSession }
            );
            assert_eq!(user.call(&mut other, &[op]).status, Status::WrongCred);
            machine.service = Service::None;
            assert_eq!(machine.call(&mut other, &[op]).status, Status::WrongCred);
            machine.service = Service::Privacy;
            machine.call(&mut other, &[op]).ok();
        }
        assert_eq!(
            user.call(&mut wire, &[Op::DestroyClientId(args.client)]).status,
            Status::WrongCred
        );
        assert_eq!(user.call(&mut wire, &exchange).status, Status::ClidInUse);
    });
}

#[test]
fn a_keytab_without_this_service_stops_the_start() {
    in_realm(|keytab| {
        let error = builder(&keytab.with_file_name("client.keytab")).start().err().unwrap();
        assert!(error.to_string().contains("nfs/HOST"), "{error}");
    });
}

#[test]
fn a_slot_gives_its_reply_again_only_under_the_same_protection() {
    in_realm(|keytab| {
        let (_rig, mut wire) = serve(&keytab);
        let mut context = Context::new(&mut wire, "daemon", Service::Privacy);
        let known = context.call(&mut wire, &[Op::ExchangeId(exchange_id(b"name", 1))]);
        let create = [Op::CreateSession(create_session(&known.last(), LIMITS))];
        let CreateSessionOk { session, .. } = context.call(&mut wire, &create).last();
        let place =
            SequenceArgs { session, sequence: 1, slot: 0, highest_slot: 0, is_cached: true };
        let ops = [Op::Sequence(place), Op::PutRootFh, mkdir(b"dir")];
        let statuses = [Service::Privacy, Service::None, Service::Privacy].map(|service| {
            context.service = service;
            context.call(&mut wire, &ops).status
        });
        assert_eq!(statuses, [Status::Ok, Status::SeqFalseRetry, Status::Ok]);
    });
}

#[test]
fn auth_sys_keeps_a_lease_for_a_kerberos_mount_and_touches_no_kerberos_client() {
    in_realm(|keytab| {
        let (rig, mut wire) = serve(&keytab);
        let mut context = Context::new(&mut wire, "daemon", Service::Integrity);
        let known = context.call(&mut wire, &[Op::ExchangeId(exchange_id(b"name", 1))]);
        let args = create_session(&known.last(), LIMITS);
        let CreateSessionOk { session, .. } =
            context.call(&mut wire, &[Op::CreateSession(args)]).last();

        let mut keyless = Seated::named(rig.address(), b"keyless", LIMITS);
        context.call(&mut wire, &[keyless.place(1, 1, false), Op::PutRootFh, mkdir(b"dir")]).ok();
        let place =
            SequenceArgs { session, sequence: 1, slot: 0, highest_slot: 0, is_cached: false };
        for (op, status) in [
            (Op::Sequence(place), Status::ConnNotBoundToSession),
            (Op::CreateSession(CreateSessionArgs { sequence: 2, ..args }), Status::WrongCred),
            (Op::DestroySession(session), Status::WrongCred),
        ] {
            assert_eq!(keyless.wire.bare(&[op]).status, status, "{op:?}");
        }
        context.call(&mut wire, &[Op::Sequence(place)]).ok();
    });
}
