//! The project's own server, behind paths that can be cut.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::relay::Relay;
use crate::client::{Access, Client, File, LockKind, Options, Target};
use crate::{Builder, Export, Location, Server};

thread_local! {
    /// What [`patient`] asks for.
    pub static MINOR_VERSION: std::cell::Cell<u32> = const { std::cell::Cell::new(0) };
}

/// No wait that a busy machine could use up.
pub fn patient() -> Options {
    let long = Duration::from_secs(120);
    Options {
        minor_version: MINOR_VERSION.get(),
        timeout: long,
        connect_timeout: long,
        prefer_for: long,
        ..Options::default()
    }
}

pub fn loopback(host: u8) -> IpAddr {
    Ipv4Addr::new(127, 0, 0, host).into()
}

pub fn location(address: SocketAddr, path: &str) -> Location {
    format!("{address}:{path}").parse().unwrap()
}

pub fn volume() -> Export {
    Export::memory().at("/vol").root_squash(false)
}

/// A server on 127.0.0.HOST for each of its hosts, which gives out a relay for each.
pub struct Site {
    pub server: Server,
    pub relays: Vec<Relay>,
}

pub fn relays(hosts: &[u8]) -> Vec<Relay> {
    hosts.iter().map(|&host| Relay::start(loopback(host))).collect()
}

impl Site {
    pub fn start(hosts: &[u8], export: Export) -> Self {
        Self::behind(relays(hosts), Server::builder(export))
    }

    pub fn behind(relays: Vec<Relay>, builder: Builder) -> Self {
        let add = |builder: Builder, relay: &Relay| {
            let ip = relay.address.ip();
            builder.listen((ip, 0).into()).advertise(ip, relay.address.to_string())
        };
        let core = core_affinity::get_core_ids().unwrap()[0].id;
        let server = relays.iter().fold(builder, add).cores([core]).start().unwrap();
        relays.iter().zip(server.addresses()).for_each(|(relay, address)| relay.lead_to(address));
        Self { server, relays }
    }

    pub fn location(&self, path: &str) -> Location {
        location(self.relays[0].address, path)
    }

    pub fn target(&self, path: &str) -> Target {
        self.location(path).to_string().parse().unwrap()
    }

    pub fn client(&self, path: &str) -> Client {
        Client::connect(&self.target(path), &patient()).unwrap()
    }

    /// The offset and length of each lock.
    pub fn locks(&self) -> Vec<(u64, Option<u64>)> {
        let locks = self.server.locks().into_iter();
        let mut locks: Vec<_> =
            locks.filter_map(|lock| Some((lock.offset?, lock.length))).collect();
        locks.sort_unstable();
        locks
    }
}

/// The addresses that a client uses for its root.
pub fn in_use(client: &Client) -> Vec<IpAddr> {
    client.trunks(&client.root()).into_iter().map(|(address, _)| address.ip()).collect()
}

pub fn put_file(client: &mut Client, name: &str, data: &[u8]) {
    let mut file = client.create(&client.root(), name, 0o666).unwrap();
    client.write(&mut file, 0, data).unwrap();
    client.close(file).unwrap();
}

/// Opens "file" and locks its first ten bytes.
pub fn hold(client: &mut Client) -> File {
    let mut file = client.open(&client.root(), "file", Access::ReadWrite).unwrap();
    client.lock(&mut file, 0..10, LockKind::Exclusive).unwrap();
    file
}

pub fn content(client: &mut Client, file: &File) -> Vec<u8> {
    let mut buffer = vec![0; 100];
    let len = client.read(file, 0, &mut buffer).unwrap();
    buffer[..len].into()
}
