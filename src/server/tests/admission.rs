//! The exports' rules apply to operations on clients and sessions too.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use super::fixture::*;
use crate::{Export, Rule, Security};

const NAME: &[u8] = b"victim";
const AS_ALICE: Option<u32> = Some(ALICE);

/// A connection from a privileged port.
fn privileged(last: u8, server: SocketAddr) -> Wire {
    let connect = |port| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((host(last), port)).into()).ok()?;
        socket.connect(&server.into()).ok().map(|()| Wire::over(socket.into()))
    };
    (600..1024).find_map(connect).expect("a free port")
}

/// A call under AUTH_SYS by `uid`, or else under AUTH_NONE, in the version of its first operation.
#[track_caller]
fn call(wire: &mut Wire, uid: Option<u32>, ops: &[Op<'_>]) -> Answer {
    let credential = uid.map_or(vec![0, 0], |uid| vec![1, 20, 0, 0, uid, uid, 0]);
    let header = message(&[&[0, 2, 100_003, 4, 1], &credential[..], &[0, 0]].concat());
    let arguments = &call_in(2 * ops[0].code().since(), ops)[CALL_HEADER_BYTES..];
    results_of(&wire.exchange(&[&header, arguments].concat()).unwrap())
}

#[track_caller]
fn expect(wire: &mut Wire, uid: Option<u32>, cases: &[(Op<'_>, Status)]) {
    for (op, status) in cases {
        assert_eq!(call(wire, uid, &[*op]).status, *status, "{op:?}");
    }
}

fn strict() -> Export {
    let rule = Rule { privileged_ports: true, security: vec![Security::Sys], ..Rule::default() };
    Export::memory().at("/vol").rule(rule)
}

fn lax() -> Export {
    Export::memory().at("/lax")
}

/// A client of NFSv4.0 that has a file of `/vol` open.
struct Client40 {
    wire: Wire,
    ticket: ClientTicket,
    owner: Owner,
    file: Vec<u8>,
    stateid: StateId,
}

impl Client40 {
    fn new(mut wire: Wire) -> Self {
        let ticket: ClientTicket = wire.call(&[set_client_id(NAME, 1)]).last();
        wire.call(&[Op::SetClientIdConfirm(ticket)]).ok();
        let mut owner = Owner::new(ticket.client, "opener");
        let open = Op::Open(owner.create(b"file", CreateHow::Guarded(fattr!(mode: 0o666))));
        let opened = wire.call(&[Op::PutRootFh, Op::Lookup(b"vol"), open, Op::GetFh]);
        let (file, OpenOk { stateid, .. }) = (opened.handle(), opened.get(2));
        let stateid = wire.call(&[put(&file), owner.confirm(stateid)]).last();
        Self { wire, ticket, owner, file, stateid }
    }

    fn write(&mut self) -> Status {
        self.wire.call(&[put(&self.file), write(self.stateid, 0, CONTENT)]).status
    }

    /// Checks that the peer can neither take its name nor act for it.
    #[track_caller]
    fn assert_safe_from(&mut self, peer: &mut Wire, uid: Option<u32>) {
        let cases = [
            (set_client_id(NAME, 2), Status::ClidInUse),
            (Op::ExchangeId(exchange_id(NAME, 2)), Status::ClidInUse),
            (Op::SetClientIdConfirm(self.ticket), Status::ClidInUse),
            (Op::DelegPurge(self.ticket.client), Status::StaleClientId),
        ];
        expect(peer, uid, &cases);
        assert_eq!(self.write(), Status::Ok);
    }
}

/// A client of NFSv4.2 with a session, and the arguments for its next one.
fn with_session(mut wire: Wire, name: &[u8]) -> (Seated, CreateSessionArgs<'static>) {
    let args = create_session(&wire.bare(&[Op::ExchangeId(exchange_id(name, 1))]).last(), LIMITS);
    let CreateSessionOk { session, .. } = wire.bare(&[Op::CreateSession(args)]).last();
    let owner = Owner::new(args.client, "opener");
    let next = CreateSessionArgs { sequence: args.sequence + 1, ..args };
    (Seated { wire, session, owner, sequence: 0, flags: 0 }, next)
}

#[track_caller]
fn assert_session_safe_from(
    (client, next): &mut (Seated, CreateSessionArgs<'_>),
    peer: &mut Wire,
    uid: Option<u32>,
) {
    let session = client.session;
    let binding = Binding { session, direction: Direction::Back, steps_up_to_rdma: false };
    let cases = [
        (Op::ExchangeId(exchange_id(NAME, 2)), Status::ClidInUse),
        (set_client_id(NAME, 2), Status::ClidInUse),
        (Op::CreateSession(*next), Status::WrongCred),
        (Op::BindConnToSession(binding), Status::BadSession),
        (Op::DestroySession(session), Status::WrongCred),
        (Op::DestroyClientId(next.client), Status::WrongCred),
    ];
    expect(peer, uid, &cases);
    assert_eq!(client.call(&[]).status, Status::Ok);
}

#[test]
fn a_port_or_flavor_that_no_export_takes_makes_no_client_and_touches_none() {
    if !skip::have_root() {
        return;
    }
    let rig = Rig::built(site([strict()]));
    let mut victim = Client40::new(privileged(1, rig.address()));
    let peers = [(Wire::connect(rig.address()), AS_ALICE), (privileged(1, rig.address()), None)];
    for (mut peer, uid) in peers {
        let (client, stateid, mut owner) = (victim.ticket.client, victim.stateid, victim.owner);
        let cases = [
            (set_client_id(b"new", 1), Status::ClidInUse),
            (Op::ExchangeId(exchange_id(b"new", 1)), Status::ClidInUse),
            (set_client_id(NAME, 1), Status::ClidInUse),
            (Op::Renew(client), Status::Access),
            (Op::ReleaseLockOwner(owner.name), Status::StaleClientId),
        ];
        expect(&mut peer, uid, &cases);
        victim.assert_safe_from(&mut peer, uid);
        // Each of these would take the owner's next seqid, or renew the lease.
        for (op, status) in [
            (Op::Open(owner.open(b"vol", share::READ, share::NONE)), Status::Access),
            (owner.close(stateid), Status::BadStateId),
            (Op::DelegReturn(stateid), Status::BadStateId),
        ] {
            assert_eq!(call(&mut peer, uid, &[Op::PutRootFh, op]).status, status, "{op:?}");
        }
    }
    victim.wire.call(&[put(&victim.file), victim.owner.close(victim.stateid)]).ok();
}

#[test]
fn a_port_or_flavor_that_no_export_takes_gets_into_no_session() {
    if !skip::have_root() {
        return;
    }
    let rig = Rig::built(site([strict()]));
    let mut victim = with_session(privileged(1, rig.address()), NAME);
    for (mut peer, uid, status) in [
        (Wire::connect(rig.address()), AS_ALICE, Status::Access),
        (privileged(1, rig.address()), None, Status::ConnNotBoundToSession),
    ] {
        expect(&mut peer, uid, &[(victim.0.place(1, 1, false), status)]);
        assert_session_safe_from(&mut victim, &mut peer, uid);
    }
    // On its own connection a client learns that it has to change the flavor.
    let ops = [victim.0.place(1, 1, false), Op::PutRootFh, Op::Lookup(b"vol")];
    assert_eq!(call(&mut victim.0.wire, None, &ops).status, Status::WrongSec);
}

#[test]
fn an_address_that_a_reload_has_shut_out_touches_no_client() {
    let vol = Export::memory().at("/vol");
    let rig = Rig::built(site([vol.clone()]));
    let mut peer = Wire::connect_from(host(9), rig.address());
    peer.ping();
    rig.server().reload(site([vol.allow(network("127.0.0.1/32"))])).unwrap();
    Client40::new(Wire::connect(rig.address())).assert_safe_from(&mut peer, AS_ALICE);
}

#[test]
fn a_laxer_export_gives_no_hold_on_a_client_from_a_privileged_port() {
    if !skip::have_root() {
        return;
    }
    let rig = Rig::built(site([strict(), lax()]));
    let mut peer = Wire::connect(rig.address());
    // It asks before the client has anything to lose, and confirms afterwards.
    let mut first = privileged(1, rig.address());
    let ticket = first.call(&[set_client_id(b"early", 1)]).last();
    first.call(&[Op::SetClientIdConfirm(ticket)]).ok();
    let early = peer.call(&[set_client_id(b"early", 2)]).last();
    let mut opener = Owner::new(ticket.client, "opener");
    let how = CreateHow::Guarded(NO_ATTRIBUTES);
    first.call(&walk("vol", Op::Open(opener.create(b"early", how)))).ok();
    assert_eq!(peer.call(&[Op::SetClientIdConfirm(early)]).status, Status::ClidInUse);

    let mut victim = Client40::new(privileged(1, rig.address()));
    victim.assert_safe_from(&mut peer, AS_ALICE);
    assert_eq!(peer.call(&[set_client_id(NAME, 1)]).status, Status::ClidInUse);
    // The client itself may reboot, and come back from another address.
    let mut rebooted = with_session(privileged(2, rig.address()), NAME);
    assert_ne!(victim.write(), Status::Ok);
    assert_session_safe_from(&mut rebooted, &mut peer, AS_ALICE);

    // Linux follows a move from an unreserved port, in the session that it made from a reserved one.
    peer.bare(&[rebooted.0.place(1, 1, false), Op::PutRootFh, Op::Lookup(b"lax")]).ok();
    with_session(peer, b"own");
}

#[test]
fn a_laxer_export_gives_no_hold_on_a_client_from_another_network() {
    let vol = Export::memory().at("/vol").allow(network("127.0.0.1/32"));
    let rig = Rig::built(site([vol, lax()]));
    let mut victim = Client40::new(Wire::connect(rig.address()));
    victim.assert_safe_from(&mut Wire::connect_from(host(9), rig.address()), AS_ALICE);

    // Its own second address knows the verifier, and may then be the first after a reboot.
    let mut second = Wire::connect_from(host(8), rig.address());
    for boot in [1, 2] {
        let ticket = second.call(&[set_client_id(NAME, boot)]).last();
        second.call(&[Op::SetClientIdConfirm(ticket)]).ok();
        assert_eq!(victim.write() == Status::Ok, boot == 1);
    }
}

#[test]
fn a_laxer_peer_that_comes_first_after_a_restart_costs_a_client_no_reclaim() {
    if !skip::have_root() {
        return;
    }
    for uid in [ALICE, BOB] {
        let home = Rig::stopped(Store::Privileged);
        let start = || {
            let vol = Export::directory(home.path("")).unwrap().at("/vol");
            let rule = Rule { privileged_ports: true, ..Rule::default() };
            let builder = site([vol.rule(rule), lax()]).state_dir(home.state_dir());
            Rig::built(builder.lease_seconds(LONG_LEASE_SECONDS))
        };
        let rig = start();
        let file = Client40::new(privileged(1, rig.address())).file;
        drop(rig);

        let rig = start();
        let mut peer = Wire::connect(rig.address());
        let known = call(&mut peer, Some(uid), &[Op::ExchangeId(exchange_id(NAME, 2))]);
        let create = Op::CreateSession(create_session(&known.last(), LIMITS));
        let CreateSessionOk { session, .. } = call(&mut peer, Some(uid), &[create]).last();
        let place =
            SequenceArgs { session, sequence: 1, slot: 0, highest_slot: 0, is_cached: false };
        call(&mut peer, Some(uid), &[Op::Sequence(place), Op::ReclaimComplete(false)]).ok();

        let (mut client, _) = with_session(privileged(1, rig.address()), NAME);
        let reclaim = client.owner.claim(OpenClaim::Previous(DelegationType::None), share::BOTH);
        client.on(&file, Op::Open(reclaim)).ok();
    }
}

/// Linux keeps its lease under AUTH_SYS whatever the mount's flavor, unless the machine has a key.
#[test]
fn a_lease_under_another_flavor_than_the_exports_answers_only_to_its_own_address() {
    let rule = Rule { security: vec![Security::None], ..Rule::default() };
    let rig = Rig::built(site([lax().rule(rule)]));
    let mut client = with_session(Wire::connect(rig.address()), NAME);
    let mut peer = Wire::connect_from(host(9), rig.address());
    expect(&mut peer, AS_ALICE, &[(client.0.place(1, 1, false), Status::ConnNotBoundToSession)]);
    assert_session_safe_from(&mut client, &mut peer, AS_ALICE);

    let mut again = Wire::connect(rig.address());
    again.bare(&[client.0.place(1, 1, false)]).ok();
    let ticket: ClientTicket = again.call(&[set_client_id(NAME, 2)]).last();
    again.call(&[Op::SetClientIdConfirm(ticket), Op::Renew(ticket.client)]).ok();
    expect(&mut peer, AS_ALICE, &[(Op::Renew(ticket.client), Status::Access)]);
}

#[test]
fn the_librarys_client_changes_to_a_privileged_port_in_each_version() {
    if !skip::have_root() {
        return;
    }
    let rig = Rig::built(site([strict()]));
    for minor_version in [0, 2] {
        let options = crate::client::Options { minor_version, ..Default::default() };
        let target = format!("{}:/vol", rig.address()).parse().unwrap();
        crate::client::Client::connect(&target, &options).unwrap();
    }
}
