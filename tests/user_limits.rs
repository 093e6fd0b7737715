//! What the server takes of the limits that all of a user's programs share.

#[path = "support/skip.rs"]
mod skip;

use std::fs;
use std::net::Ipv4Addr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, Uid, getrlimit, setrlimit};
use trunkline::client::{Client, Options};
use trunkline::{Error, Export, Server};

/// What each of 256 processors has of the usual 8 MiB.
const SHARE_PAGES: u64 = 8;

fn start(export: Export) -> Result<Server, Error> {
    Server::builder(export.root_squash(false)).listen((Ipv4Addr::LOCALHOST, 0).into()).start()
}

fn write_and_read(server: &Server) {
    let target = format!("{}:/", server.addresses()[0]).parse().unwrap();
    let mut client = Client::connect(&target, &Options::default()).unwrap();
    let mut file = client.create(&client.root(), "file", 0o666).unwrap();
    let (data, mut copy) = (vec![7; 2 << 20], vec![0; 2 << 20]);
    client.write(&mut file, 0, &data).and_then(|()| client.commit(&mut file)).unwrap();
    assert_eq!(client.read(&file, 0, &mut copy).unwrap(), data.len());
    assert!(copy == data);
    client.close(file).unwrap();
}

/// Runs `body` as a user who has no other program, with that much locked memory for each core.
fn with_locked_pages(pages: u64, body: impl FnOnce() + Send) {
    /// The limit is the whole process's, and the kernel frees a ring some time after it is closed.
    static LAST_USER: Mutex<u32> = Mutex::new(0);
    if !skip::have_root() {
        return;
    }
    let mut last_user = LAST_USER.lock().unwrap_or_else(PoisonError::into_inner);
    *last_user += 1;
    let uid = Uid::from_raw((1 << 30) + std::process::id() * 8 + *last_user);
    let cores = core_affinity::get_core_ids().unwrap().len() as u64;
    let bytes = cores * pages * rustix::param::page_size() as u64;
    let (current, hard) = (Some(bytes), getrlimit(Resource::Memlock).maximum);
    let maximum = hard.map(|hard| hard.max(bytes));
    setrlimit(Resource::Memlock, Rlimit { current, maximum }).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            rustix::thread::set_thread_res_uid(uid, uid, uid).unwrap();
            body();
        });
    });
}

#[test]
fn an_ordinary_user_can_start_two_servers_with_the_locked_memory_that_256_cores_would_have() {
    with_locked_pages(SHARE_PAGES, || {
        [(); 2].map(|()| start(Export::memory()).unwrap()).iter().for_each(write_and_read);
    });
}

#[test]
fn three_pages_for_each_core_are_enough() {
    with_locked_pages(3, || write_and_read(&start(Export::memory()).unwrap()));
}

#[test]
fn too_little_locked_memory_gets_the_remedy_where_the_kernel_counts_rings() {
    with_locked_pages(0, || {
        let counts_rings = io_uring::IoUring::new(1).is_err();
        let message = start(Export::memory()).err().map(|error| error.to_string());
        assert_eq!(message.is_some(), counts_rings, "{message:?}");
        let remedy = "(`ulimit -l`), or use fewer cores";
        assert!(message.as_ref().is_none_or(|text| text.contains(remedy)), "{message:?}");
    });
}

fn pipe_ends() -> usize {
    let targets =
        fs::read_dir("/proc/self/fd").unwrap().filter_map(|fd| fd.ok()?.path().read_link().ok());
    targets.filter(|target| target.to_string_lossy().starts_with("pipe:")).count()
}

#[test]
fn an_idle_server_closes_its_pipes() {
    let directory = tempfile::tempdir().unwrap();
    let server = start(Export::directory(directory.path()).unwrap()).unwrap();
    let before = pipe_ends();
    write_and_read(&server);
    assert!(pipe_ends() > before, "a large READ goes through a pipe");
    let began = Instant::now();
    while pipe_ends() > before {
        assert!(began.elapsed() < Duration::from_secs(30), "the pipes are still open");
        std::thread::sleep(Duration::from_millis(50));
    }
}
