//! The client and the server on an RDMA device, which has the address in TRUNKLINE_RDMA_ADDRESS.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::fixture::patient;
use crate::client::bench::{self, Settings, Workload};
use crate::client::error::Cause;
use crate::client::*;
use crate::proto::{
    Bitmap, CreateArgs, CreateOk, CreateType, Fattr, Op, OpCode, ReadArgs, ReadOk, Stability,
    StateId, WriteArgs, WriteOk,
};
use crate::rpc::Credential;
use crate::{Export, IpNet, Server, Transport};

const MIB: usize = 1 << 20;

/// A server of memory, on TCP and RDMA.
fn start() -> Option<Server> {
    let Ok(address) = std::env::var("TRUNKLINE_RDMA_ADDRESS") else {
        crate::skip::cannot_run("set TRUNKLINE_RDMA_ADDRESS to an IP address of an RDMA device");
        return None;
    };
    let ip: IpAddr = address.parse().expect("TRUNKLINE_RDMA_ADDRESS is an IP address");
    let export = Export::memory().allow(ip.into()).root_squash(false);
    let any_port = SocketAddr::new(ip, 0);
    Some(Server::builder(export).listen(any_port).listen_rdma(any_port).start().unwrap())
}

fn target(server: &Server, transport: Transport) -> Target {
    let addresses = match transport {
        Transport::Tcp => server.addresses(),
        Transport::Rdma => server.rdma_addresses(),
    };
    format!("{}:/", addresses[0]).parse().unwrap()
}

fn options(transport: Transport) -> Options {
    Options { transports: vec![transport], ..patient() }
}

fn connect(server: &Server, transport: Transport) -> Client {
    Client::connect(&target(server, transport), &options(transport)).unwrap()
}

fn dial(client: &Client) -> Connection {
    client.mounts.trunks(0).next().unwrap().endpoint.connect().unwrap()
}

fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = (1..=251).collect::<Vec<u8>>().repeat(len / 251 + 1);
    bytes.truncate(len);
    bytes
}

fn read_of(stateid: StateId, offset: usize, count: usize) -> Op<'static> {
    Op::Read(ReadArgs { stateid, offset: offset as u64, count: count as u32 })
}

fn write_of<'a>(stateid: StateId, offset: usize, data: &'a [u8]) -> Op<'a> {
    let offset = offset as u64;
    Op::Write(WriteArgs { stateid, offset, stability: Stability::Unstable, data })
}

#[test]
fn small_odd_and_large_files_come_through_both_ways() {
    let Some(server) = start() else { return };
    let mut client = connect(&server, Transport::Rdma);
    let mut witness = connect(&server, Transport::Tcp);
    for len in [0, 1, 3, 4097, MIB + 1] {
        let (name, data) = (len.to_string(), pattern(len));
        let mut file = client.create(&client.root(), &name, 0o600).unwrap();
        client.write(&mut file, 0, &data).unwrap();
        let seen = witness.open(&witness.root(), &name, Access::Read).unwrap();
        for (client, file) in [(&mut client, file), (&mut witness, seen)] {
            let mut back = vec![0; len + 5000];
            assert_eq!(client.read(&file, 0, &mut back).unwrap(), len);
            assert!(back[..len] == data, "{len}");
            client.close(file).unwrap();
        }
    }
}

/// All calls are queued at once, and they are more than the credits.
#[test]
fn every_size_around_the_inline_thresholds_comes_through() {
    let Some(server) = start() else { return };
    let mut client = connect(&server, Transport::Rdma);
    let file = client.create(&client.root(), "file", 0o600).unwrap();
    let stateid = client.opens.get(file.key).unwrap().state.stateid;
    let mut connection = dial(&client);
    let mut empty = Batch::default();
    for op in [write_of(stateid, 0, &[]), read_of(stateid, 0, 0)] {
        connection.queue(&mut empty, &CallOptions::default(), &[file.handle.put(), op], 0);
    }
    let outlines: Vec<_> = empty.outlines().map(|(_, outline)| outline).collect();
    // The most data that goes inline behind a header without chunks, in a call and in a reply.
    let edges = [outlines[0].call_bytes, outlines[1].reply_bytes].map(|rest| 4096 - 28 - rest);
    let sizes = edges.into_iter().flat_map(|edge| edge - 16..=edge + 16).chain(4095..=4097);
    connection.flush(&mut empty).unwrap();
    for _ in edges {
        connection.receive().unwrap();
    }

    let (data, options) = (pattern(2 * 4097), CallOptions::default());
    let content = |len: usize| &data[len..2 * len];
    let offset = |len: usize| sizes.clone().position(|size| size == len).unwrap() * 4100;

    let mut batch = Batch::default();
    for len in sizes.clone() {
        let ops = [file.handle.put(), write_of(stateid, offset(len), content(len))];
        connection.queue(&mut batch, &options, &ops, len);
    }
    connection.flush(&mut batch).unwrap();
    for _ in sizes.clone() {
        let mut reply = connection.receive().unwrap();
        let written: WriteOk = reply.skip(OpCode::PutFh).unwrap().next(OpCode::Write).unwrap();
        assert_eq!(written.count as usize, reply.token);
    }

    for len in sizes.clone() {
        let ops = [file.handle.put(), read_of(stateid, offset(len), len)];
        connection.queue(&mut batch, &options, &ops, len);
    }
    connection.flush(&mut batch).unwrap();
    for _ in sizes.clone() {
        let mut reply = connection.receive().unwrap();
        let read: ReadOk<'_> = reply.skip(OpCode::PutFh).unwrap().next(OpCode::Read).unwrap();
        assert!(read.data == content(reply.token), "{}", reply.token);
    }
}

#[test]
fn a_long_call_gets_a_long_reply() {
    let Some(server) = start() else { return };
    let mut client = connect(&server, Transport::Rdma);
    let file = client.create(&client.root(), "file", 0o600).unwrap();
    let stateid = client.opens.get(file.key).unwrap().state.stateid;
    let data = pattern(10_002);
    let (front, back) = data.split_at(5001);
    let writes = [write_of(stateid, 0, front), write_of(stateid, 5001, back)];
    let ops = [file.handle.put(), writes[0], writes[1], read_of(stateid, 0, 20_000), Op::GetFh];

    let mut connection = dial(&client);
    let mut reply = connection.compound(&ops).unwrap();
    reply.skip(OpCode::PutFh).unwrap();
    assert_eq!(writes.map(|_| reply.next::<WriteOk>(OpCode::Write).unwrap().count), [5001; 2]);
    assert!(reply.next::<ReadOk<'_>>(OpCode::Read).unwrap().data == data);
    assert_eq!(Handle::from_wire(reply.next(OpCode::GetFh).unwrap()), file.handle);
}

#[test]
fn a_long_link_comes_through() {
    let Some(server) = start() else { return };
    let client = connect(&server, Transport::Rdma);
    let (root, text) = (client.root(), [b'x'; 4095]);
    let attributes = Fattr { mask: Bitmap::EMPTY, values: &[] };
    let create = CreateArgs { object: CreateType::Link(&text), name: b"link", attributes };

    let mut connection = dial(&client);
    let mut reply = connection.compound(&[root.put(), Op::Create(create), Op::ReadLink]).unwrap();
    reply.skip(OpCode::PutFh).unwrap().next::<CreateOk>(OpCode::Create).unwrap();
    assert!(reply.next::<&[u8]>(OpCode::ReadLink).unwrap() == text);
}

#[test]
fn a_listing_of_several_pages_is_whole() {
    let Some(server) = start() else { return };
    let mut client = connect(&server, Transport::Rdma);
    let root = client.root();
    let names: Vec<_> = (0..120).map(|index| format!("{index:0250}").into_bytes()).collect();
    for name in &names {
        client.mkdir(&root, name, 0o700).unwrap();
    }
    let mut listed: Vec<_> = client.list(&root).unwrap().into_iter().map(|it| it.name).collect();
    listed.sort();
    assert!(listed == names);
}

#[test]
fn a_call_that_is_too_long_for_either_side_is_a_clear_error() {
    let Some(server) = start() else { return };
    let mut client = connect(&server, Transport::Rdma);
    let file = client.create(&client.root(), "file", 0o600).unwrap();
    let stateid = client.opens.get(file.key).unwrap().state.stateid;
    let mut connection = dial(&client);
    let (put, data) = (file.handle.put(), pattern(3 * MIB));

    // A call that no amount of waiting makes room for.
    let read = read_of(stateid, 0, MIB);
    let error = connection.compound(&[put, write_of(stateid, 0, &data), read, read]).unwrap_err();
    assert!(error.to_string().contains("send less"), "{error}");

    // One that is longer than the server accepts.
    let mut connection = dial(&client);
    let error = connection.compound(&[put, write_of(stateid, 0, &data)]).unwrap_err();
    assert!(matches!(error.cause(), Cause::RdmaChunk), "{error}");
    connection.compound(&[put]).unwrap().skip(OpCode::PutFh).unwrap();
}

#[test]
fn a_lock_is_kept_from_tcp_to_rdma_and_back() {
    let Some(server) = start() else { return };
    let mut holder = connect(&server, Transport::Tcp);
    let mut held = holder.create(&holder.root(), "file", 0o600).unwrap();
    holder.lock(&mut held, 0..10, LockKind::Exclusive).unwrap();
    let mut rival = connect(&server, Transport::Rdma);
    let mut wanted = rival.open(&rival.root(), "file", Access::ReadWrite).unwrap();

    for (byte, transport) in [(0, Transport::Rdma), (1, Transport::Tcp)] {
        holder.reconnect(&target(&server, transport), transport).unwrap();
        let mut take = || rival.lock(&mut wanted, byte..=byte, LockKind::Exclusive);
        assert_eq!(take().unwrap_err().status(), Some(Status::Denied));
        holder.write(&mut held, byte, b"x").unwrap();
        holder.unlock(&mut held, byte..=byte).unwrap();
        take().unwrap();
    }
    holder.close(held).unwrap();
}

#[test]
fn a_server_that_has_gone_is_reported() {
    let Some(server) = start() else { return };
    let (address, mut client) = (server.rdma_addresses()[0], connect(&server, Transport::Rdma));
    drop(server);
    let error = client.renew().unwrap_err();
    assert!(matches!(error.cause(), Cause::Closed | Cause::Io(_)), "{error}");

    let (kind, timeout) = (Transport::Rdma, Duration::from_secs(60));
    let again = Connection::connect_over(kind, address, SourcePort::Any, Credential::None, timeout);
    let error = again.err().expect("nothing listens");
    assert!(error.to_string().contains("listens for RDMA"), "{error}");
}

#[test]
fn each_workload_runs() {
    let Some(server) = start() else { return };
    let mut settings = Settings {
        client: options(Transport::Rdma),
        connections: 1,
        working_set_bytes: MIB,
        // More large transfers than a connection has memory for.
        depth: Some(5),
        warm_up: Duration::ZERO,
        ..Settings::default()
    };
    for &workload in Workload::ALL {
        settings.duration = Duration::from_millis(300);
        let report = loop {
            match bench::run(&target(&server, Transport::Rdma), workload, &settings) {
                Err(error) if matches!(error.cause(), Cause::NoWork { deferred: 0, short: 0 }) => {
                    settings.duration *= 4;
                }
                outcome => break outcome.unwrap(),
            }
        };
        assert_eq!((report.trunks[0].1, report.short), (Transport::Rdma, 0));
    }
}

/// A server with TCP on the device's address, and RDMA on the next, which is the device's too.
fn start_on_two_addresses() -> Option<Server> {
    let IpAddr::V4(first) = start()?.addresses()[0].ip() else { panic!("this takes IPv4") };
    let [first, second] = [0, 1].map(|step| (Ipv4Addr::from(first.to_bits() + step), 0).into());
    let export = Export::memory().allow(IpNet::new_assert(SocketAddr::ip(&first), 24).trunc());
    let builder = Server::builder(export.root_squash(false)).listen(first).listen(second);
    Some(builder.listen_rdma(second).start().unwrap())
}

fn preferring_rdma(server: &Server) -> Options {
    Options { rdma_port: Some(server.rdma_addresses()[0].port()), ..patient() }
}

#[test]
fn a_file_opened_over_tcp_is_locked_and_read_over_rdma_on_another_address() {
    let Some(server) = start_on_two_addresses() else { return };
    let (tcp, rdma) = (server.addresses()[0], server.rdma_addresses()[0]);
    let options = Options { trunks: false, ..preferring_rdma(&server) };
    let mut client = Client::connect(&target(&server, Transport::Tcp), &options).unwrap();
    let mut file = client.create(&client.root(), "file", 0o600).unwrap();
    client.write(&mut file, 0, b"hello").unwrap();
    let stateid = client.opens.get(file.key).unwrap().state.stateid;
    assert_eq!(client.trunks(file.handle()), [(tcp, Transport::Tcp)]);

    server.drain(tcp.ip(), true).unwrap();
    client.lock(&mut file, .., LockKind::Exclusive).unwrap();
    let mut back = [0; 5];
    client.read(&file, 0, &mut back).unwrap();
    assert_eq!(client.trunks(file.handle()), [(rdma, Transport::Rdma)]);
    assert_eq!((&back, client.opens.get(file.key).unwrap().state.stateid), (b"hello", stateid));
    let status = server.status();
    assert_eq!((status.clients, status.opens, status.locks), (1, 1, 1));
}

#[test]
fn rdma_is_preferred_where_there_is_any_and_probe_shows_both() {
    let Some(server) = start_on_two_addresses() else { return };
    let (target, options) = (target(&server, Transport::Tcp), preferring_rdma(&server));
    let client = Client::connect(&target, &options).unwrap();
    let expected =
        [(server.addresses()[0], Transport::Tcp), (server.rdma_addresses()[0], Transport::Rdma)];
    assert_eq!(client.trunks(&client.root()), expected);

    let paths = probe::run(&target, &options).unwrap().paths;
    let types = |path: &probe::Path| path.connections.iter().map(|it| it.transport).collect();
    let types: Vec<Vec<_>> = paths.iter().map(types).collect();
    assert_eq!(types, [vec![Transport::Tcp], vec![Transport::Tcp, Transport::Rdma]]);
    assert!(paths.iter().all(|path| path.role == probe::Role::Trunk));
}
