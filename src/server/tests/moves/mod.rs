//! Migration (RFC 7931 §6 to §8).

mod adoption;
mod faults;
mod notices;
mod sessions;
mod snapshots;
mod state;
mod stored;

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use tempfile::TempDir;

use super::fixture::*;
use crate::admin::Refusal;
use crate::client::CallOptions;
use crate::migration::{Event, Hook, Key, Options, Settings};
use crate::{Export, Server, report};

const SPAN: Span = (LockType::Write, 0, 10);

type Script = dyn Fn(&Event<'_>) -> Result<(), String> + Send + Sync;

/// A hook that notes its calls.
#[derive(Clone)]
struct Stage {
    calls: Arc<Mutex<Vec<String>>>,
    script: Arc<Script>,
}

impl Stage {
    fn new(script: impl Fn(&Event<'_>) -> Result<(), String> + Send + Sync + 'static) -> Self {
        Self { calls: Arc::default(), script: Arc::new(script) }
    }

    fn calls(&self) -> Vec<String> {
        self.calls.lock().unwrap().clone()
    }
}

impl Hook for Stage {
    fn run(&self, event: &Event<'_>) -> Result<(), String> {
        self.calls.lock().unwrap().push(format!("{} {}", event.phase, event.role));
        (self.script)(event)
    }
}

/// A server with the exports /vol and /two, whose directories it shares with its peers.
struct Site {
    server: Option<Server>,
    storage: Arc<TempDir>,
    state: TempDir,
    nfs: SocketAddr,
    peers: SocketAddr,
    standby: bool,
    lease_seconds: u32,
    settings: Settings,
}

impl Site {
    /// A source and a destination, each changed by its function before it starts.
    fn pair_with(
        source: impl FnOnce(&mut Self),
        destination: impl FnOnce(&mut Self),
    ) -> (Self, Self) {
        let (mut a, mut b) =
            (Self::stopped(Self::new_storage(), false), Self::stopped(Self::new_storage(), true));
        b.storage = a.storage.clone();
        source(&mut a);
        destination(&mut b);
        a.start();
        b.start();
        (a, b)
    }

    fn pair() -> (Self, Self) {
        Self::pair_with(|_| {}, |_| {})
    }

    fn hooked(stage: &Stage) -> (Self, Self) {
        let add = |site: &mut Self| site.settings = site.settings.clone().hook(stage.clone());
        Self::pair_with(add, add)
    }

    fn new_storage() -> Arc<TempDir> {
        let storage = TempDir::new().unwrap();
        for name in ["vol", "two"] {
            fs::create_dir(storage.path().join(name)).unwrap();
            fs::set_permissions(storage.path().join(name), fs::Permissions::from_mode(0o1777))
                .unwrap();
        }
        storage.into()
    }

    /// It has an address of its own, so that nobody takes its ports while it is down.
    fn stopped(storage: Arc<TempDir>, standby: bool) -> Self {
        let number: u32 = unique_text().parse().unwrap();
        let ip = Ipv4Addr::from_bits(0x7f40_0000 | (number & 0x3f_ffff));
        Self {
            server: None,
            storage,
            state: TempDir::new().unwrap(),
            nfs: (ip, 0).into(),
            peers: (ip, 0).into(),
            standby,
            lease_seconds: LONG_LEASE_SECONDS,
            settings: Settings::new(Key::new(b"the secret of these peers").unwrap()),
        }
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.storage.path().join(relative)
    }

    fn builder(&self) -> crate::Builder {
        let export = |name: &str| {
            let export = Export::movable_directory(self.path(name)).unwrap();
            export.at(format!("/{name}")).sync(false).standby(self.standby)
        };
        let builder = Server::builder(export("vol")).export(export("two")).listen(self.nfs);
        let builder = builder.state_dir(self.state.path()).lease_seconds(self.lease_seconds);
        builder.migration(self.settings.clone().listen(self.peers))
    }

    /// Also stops it first.
    fn start(&mut self) {
        self.server = None;
        let server = self.builder().start().unwrap();
        (self.nfs, self.peers) = (server.addresses()[0], server.status().migration.unwrap());
        self.server = Some(server);
    }

    fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    fn peer(&self) -> Peer {
        Peer::connect(self.nfs, ALICE)
    }

    fn try_move(&self, export: &str, to: &Self) -> Result<report::Move, Refusal> {
        self.server().migrate(export, to.peers, Default::default(), |_| {})
    }

    #[track_caller]
    fn move_to(&self, to: &Self) -> report::Move {
        self.try_move("/vol", to).unwrap()
    }

    /// What `status` says of /vol.
    fn vol(&self) -> report::Export {
        self.server().status().exports.remove(0)
    }

    #[track_caller]
    fn await_state(&self, state: &str) {
        eventually(&[Status::Delay], || {
            (self.vol().state == state).then_some(()).ok_or(Status::Delay)
        });
    }
}

fn status_of(peer: &mut Peer, ops: &[Op<'_>]) -> Status {
    peer.call_with(&CallOptions::default(), ops).status
}

/// A client with a file open and locked.
struct Worker {
    peer: Peer,
    name: &'static str,
    top: Vec<u8>,
    file: Vec<u8>,
    opener: Owner,
    locker: Owner,
    open: StateId,
    lock: StateId,
}

impl Worker {
    /// On the file `file` of /vol.
    fn new(site: &Site, name: &'static str) -> Self {
        Self::on(site, name, "vol", "file")
    }

    fn on(site: &Site, name: &'static str, export: &str, file: &'static str) -> Self {
        let mut peer = site.peer();
        let (top, mut opener) =
            (peer.find(export), Owner::new(peer.register(name.as_bytes(), 1), "opener"));
        let Opened { file, stateid: open } = peer.create(&mut opener, &top, file, 0o666);
        let mut locker = opener.sibling("locker");
        let lock = peer.on(&file, locker.first_lock(&mut opener, open, SPAN)).last();
        Self { peer, name, top, file, opener, locker, open, lock }
    }

    fn id(&self) -> ClientId {
        self.opener.name.client
    }

    /// What Linux asks the source after NFS4ERR_MOVED. Returns the locations.
    #[track_caller]
    fn ask_the_way(&mut self) -> Vec<String> {
        let ops =
            [put(&self.top), get_attr(&[Attr::Fsid, Attr::FsLocations]), Op::Renew(self.id())];
        let answer = self.peer.call(&ops);
        let text = |bytes: Label<'_>| String::from_utf8(bytes.0.into()).unwrap();
        let locations = answer.attributes(1).fs_locations.unwrap().locations;
        let shown = |it: FsLocation<'_>| {
            it.servers.iter().chain(it.root_path.iter()).map(text).collect::<Vec<_>>().join(" ")
        };
        locations.iter().map(shown).collect()
    }

    /// Goes on at another server.
    fn go_to(&mut self, site: &Site) {
        self.peer = site.peer();
        let id = self.peer.register(self.name.as_bytes(), 1);
        (self.opener.name.client, self.locker.name.client) = (id, id);
    }

    fn follow(&mut self, site: &Site) {
        self.ask_the_way();
        self.go_to(site);
    }

    fn write(&mut self) -> Status {
        status_of(&mut self.peer, &[put(&self.file), write(self.lock, 0, b"x")])
    }

    /// Checks that its stateids and seqids are good at `site`, and that its lock holds there.
    #[track_caller]
    fn assert_intact(&mut self, site: &Site) {
        assert_eq!(self.write(), Status::Ok);
        self.lock =
            self.peer.on(&self.file, self.locker.lock(self.lock, (LockType::Read, 20, 1))).last();
        let again = self.opener.downgrade(self.open, share::BOTH, share::NONE);
        self.open = self.peer.on(&self.file, again).last();
        let mut rival = site.peer();
        let tester = rival.owner();
        assert_eq!(rival.on(&self.file, tester.test(SPAN)).status, Status::Denied);
    }
}
