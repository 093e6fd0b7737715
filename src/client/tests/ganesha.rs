//! The client against a server that shares no code with it.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{fs, io};

use tempfile::TempDir;

use crate::client::*;
use crate::proto::{CompoundReplyHeader, Op, OpCode};
use crate::rpc::{AuthSys, Credential};

/// Exports `/open`, and `/strict`, which demands a privileged port and small transfers.
struct Ganesha {
    process: Child,
    address: SocketAddr,
    dir: TempDir,
}

impl Ganesha {
    fn start() -> Option<Self> {
        let installed = Command::new("ganesha.nfsd").arg("-v").output().is_ok();
        if !installed || !rustix::process::geteuid().is_root() {
            let why = "this test needs root, nfs-ganesha and nfs-ganesha-vfs";
            assert!(std::env::var("CI").as_deref() != Ok("true"), "{why}");
            // Not `eprintln!`, which the test harness would swallow.
            io::Write::write_all(&mut io::stderr(), format!("SKIPPED: {why}\n").as_bytes()).ok();
            return None;
        }
        // Ganesha does not export a tmpfs, which /tmp often is.
        let dir = tempfile::tempdir_in("/var/tmp").unwrap();
        for name in ["open", "strict", "recovery"] {
            fs::create_dir(dir.path().join(name)).unwrap();
        }
        fs::create_dir_all("/var/run/ganesha").unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (port, top) = (address.port(), dir.path().display());
        let export = "Access_Type = RW; Squash = None; SecType = sys; FSAL { Name = VFS; }";
        let config = format!(
            "NFS_CORE_PARAM {{ Bind_addr = 127.0.0.1; NFS_Port = {port}; Protocols = 4;
                Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; }}
            NFSV4 {{ Graceless = true; Only_Numeric_Owners = true; RecoveryRoot = {top}/recovery; }}
            NFS_KRB5 {{ Active_krb5 = false; }}
            EXPORT {{ Export_Id = 1; Path = {top}/open; Pseudo = /open; {export} }}
            EXPORT {{ Export_Id = 2; Path = {top}/strict; Pseudo = /strict; PrivilegedPort = true;
                MaxRead = 16384; MaxWrite = 8192; {export} }}"
        );
        fs::write(dir.path().join("config"), config).unwrap();
        let process = Command::new("ganesha.nfsd")
            .args(["-F", "-f", &format!("{top}/config"), "-L", &format!("{top}/log")])
            .args(["-p", &format!("{top}/pid")])
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let server = Self { process, address, dir };
        let log = || fs::read_to_string(server.path("log")).unwrap_or_default();
        for _ in 0..1200 {
            if log().contains("SERVER INITIALIZED") && TcpStream::connect(address).is_ok() {
                return Some(server);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        panic!("Ganesha did not start:\n{}", log());
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn target(&self, path: &str) -> Target {
        format!("{}:{path}", self.address).parse().unwrap()
    }

    fn client(&self, path: &str) -> Client {
        Client::connect(&self.target(path), &super::fixture::patient()).unwrap()
    }
}

impl Drop for Ganesha {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

fn status<T: std::fmt::Debug>(outcome: Result<T>) -> Status {
    outcome.unwrap_err().status().unwrap()
}

#[test]
fn data_arrives_whole_within_each_export_s_limits() {
    let Some(server) = Ganesha::start() else { return };
    let data: Vec<u8> = (0..2_500_001u32).map(|index| (index % 251) as u8).collect();
    for export in ["open", "strict"] {
        let mut client = server.client(&format!("/{export}"));
        let mut file = client.create(&client.root(), "data", 0o640).unwrap();
        client.write(&mut file, 0, &data).unwrap();
        client.commit(&mut file).unwrap();
        assert!(fs::read(server.path(export).join("data")).unwrap() == data);

        let mut buffer = vec![0; data.len()];
        assert_eq!(client.read(&file, 7, &mut buffer).unwrap(), data.len() - 7);
        assert!(buffer[..data.len() - 7] == data[7..]);
        let attributes = client.attributes(file.handle()).unwrap();
        assert_eq!((attributes.size, attributes.mode), (data.len() as u64, Some(0o640)));
        client.close(file).unwrap();
    }
}

#[test]
fn names_are_made_listed_moved_and_removed() {
    let Some(server) = Ganesha::start() else { return };
    let mut client = server.client("/open");
    let root = client.root();
    let dir = client.mkdir(&root, "dir", 0o755).unwrap();
    let names: Vec<_> = (0..300).map(|index| format!("{index:0200}").into_bytes()).collect();
    for name in &names {
        let file = client.create(&dir, name, 0o644).unwrap();
        client.close(file).unwrap();
    }
    let entries = client.list(&dir).unwrap();
    assert!(entries.iter().all(|entry| entry.attributes.as_ref().unwrap().kind == Kind::File));
    let mut listed: Vec<_> = entries.into_iter().map(|entry| entry.name).collect();
    listed.sort();
    assert_eq!(listed, names);

    let handle = client.lookup(&dir, &names[0]).unwrap();
    client.rename(&dir, &names[0], &root, "moved").unwrap();
    assert_eq!(client.lookup(&root, "moved").unwrap(), handle);
    client.remove(&root, "moved").unwrap();
    assert_eq!(status(client.lookup(&root, "moved")), Status::NoEnt);
    assert_eq!(status(client.remove(&root, "dir")), Status::NotEmpty);
    client.renew().unwrap();
}

#[test]
pub fn seqids_stay_in_step_through_refused_opens_and_locks() {
    let Some(server) = Ganesha::start() else { return };
    let (mut ann, mut bob) = (server.client("/open"), server.client("/open"));
    let root = ann.root();
    let mut first = ann.create(&root, "file", 0o666).unwrap();
    assert_eq!(status(bob.create(&root, "file", 0o666)), Status::Exist);
    let mut second = bob.open(&root, "file", Access::ReadWrite).unwrap();

    ann.lock(&mut first, 0..10, LockKind::Exclusive).unwrap();
    assert_eq!(status(bob.lock(&mut second, 9.., LockKind::Shared)), Status::Denied);
    bob.lock(&mut second, 10.., LockKind::Exclusive).unwrap();
    assert_eq!(status(bob.lock(&mut second, 0..5, LockKind::Shared)), Status::Denied);
    ann.unlock(&mut first, 0..5).unwrap();
    bob.lock(&mut second, 0..5, LockKind::Shared).unwrap();
    bob.close(second).unwrap();
    ann.lock(&mut first, .., LockKind::Exclusive).unwrap();
    ann.close(first).unwrap();

    let again = ann.open(&root, "file", Access::Read).unwrap();
    ann.close(again).unwrap();
}

#[test]
fn a_raw_call_carries_its_minor_version_and_xid() {
    let Some(server) = Ganesha::start() else { return };
    let credential = Credential::Sys(AuthSys::new(0, 0, []));
    let timeout = Duration::from_secs(60);
    let mut connection =
        Connection::connect(server.address, SourcePort::Any, credential, timeout).unwrap();

    let options = CallOptions { xid: Some(7), minor_version: 99, ..CallOptions::default() };
    let reply = connection.compound_with(&options, &[Op::PutRootFh]).unwrap();
    assert_eq!((reply.xid, reply.header.status), (7, Status::MinorVersMismatch));

    let mut reply = connection.compound(&[Op::PutRootFh, Op::Lookup(b"absent")]).unwrap();
    assert!(matches!(reply.header, CompoundReplyHeader { count: 2, .. }));
    assert_eq!(reply.next::<()>(OpCode::PutRootFh), Ok(()));
    assert_eq!(reply.next::<()>(OpCode::Lookup), Err(Status::NoEnt));
    assert!(reply.rest().is_empty());
}

#[test]
pub fn every_workload_runs_within_the_limits_and_leaves_nothing() {
    let Some(server) = Ganesha::start() else { return };
    let (warm_up, duration) = (Duration::ZERO, Duration::from_secs(1));
    let settings = bench::Settings {
        client: super::fixture::patient(),
        warm_up,
        duration,
        ..bench::Settings::default()
    };
    let transfers = bench::Workload::ALL.iter().map(|workload| {
        let report = bench::run(&server.target("/strict"), *workload, &settings).unwrap();
        assert_eq!(report.short, 0);
        report.transfer_bytes
    });
    assert_eq!(transfers.collect::<Vec<_>>(), [0, 0, 4096, 4096, 0, 0, 0, 0, 4096, 16384, 8192]);
    assert_eq!(fs::read_dir(server.path("strict")).unwrap().count(), 0);
}

#[test]
fn probe_finds_the_one_address() {
    let Some(server) = Ganesha::start() else { return };
    for path in ["/", "/open", "/strict"] {
        let paths = probe::run(&server.target(path), &Options::default()).unwrap().paths;
        assert_eq!(paths.len(), 1, "{paths:?}");
        assert_eq!(paths[0].role, probe::Role::Trunk, "{paths:?}");
        assert_eq!(paths[0].connections[0].address, server.address);
    }
}
