//! A server leaves the program around it as it was. There is one test, so that no other disturbs
//! the process.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{env, io, mem, ptr, thread};

use rustix::process::{getegid, geteuid};
use trunkline::backend::{Alarm, Backend, Caller, Context, Interest, Local};
use trunkline::client::{Client, Options};
use trunkline::{Export, Server, admin};

/// Only a failing run waits this long.
const PATIENCE: Duration = Duration::from_secs(120);
const STATUS_FIELDS: [&str; 7] =
    ["SigBlk", "Umask", "Uid", "Gid", "Groups", "CapEff", "Cpus_allowed_list"];

/// What must stay even while a server runs.
#[derive(Debug, PartialEq)]
struct Settings {
    /// Each signal's handler and flags.
    dispositions: Vec<Option<(libc::sighandler_t, libc::c_int)>>,
    /// Of this thread; the signal mask is among them.
    status: Vec<String>,
    limits: String,
    directory: PathBuf,
    has_subscriber: bool,
}

impl Settings {
    fn now() -> Self {
        let disposition = |signal| {
            // SAFETY: all zeros is a valid `sigaction`, and the call only writes to it.
            let (status, action) = unsafe {
                let mut action: libc::sigaction = mem::zeroed();
                (libc::sigaction(signal, ptr::null(), &raw mut action), action)
            };
            (status == 0).then_some((action.sa_sigaction, action.sa_flags))
        };
        let status = fs::read_to_string("/proc/thread-self/status").unwrap();
        let field = |name| status.lines().find(|line| line.split(':').next() == Some(name));
        Self {
            dispositions: (1..=libc::SIGRTMAX()).map(disposition).collect(),
            status: STATUS_FIELDS.iter().map(|&name| field(name).expect(name).into()).collect(),
            limits: fs::read_to_string("/proc/self/limits").unwrap(),
            directory: env::current_dir().unwrap(),
            has_subscriber: tracing::dispatcher::has_been_set(),
        }
    }
}

/// The entries of a directory in /proc, but for those that go while it is read.
fn entries<T>(dir: &str, describe: impl Fn(PathBuf) -> io::Result<T>) -> BTreeMap<PathBuf, T> {
    let paths: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.into_iter().filter_map(|path| Some((path.clone(), describe(path).ok()?))).collect()
}

fn threads() -> BTreeMap<PathBuf, String> {
    entries("/proc/self/task", |task| fs::read_to_string(task.join("comm")))
}

fn descriptors() -> BTreeMap<PathBuf, PathBuf> {
    entries("/proc/self/fd", fs::read_link)
}

/// Serves `scratch/export` to a client, and has a watch's lease broken, which sends a signal.
/// Returns the settings from when all of that was going on.
fn serve(scratch: &Path) -> Settings {
    let (dir, state_dir) = (scratch.join("export"), scratch.join("state"));
    fs::create_dir(&dir).unwrap();
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o777)).unwrap();
    fs::write(dir.join("watched"), "").unwrap();

    let local = Local::open(&dir).unwrap();
    let cx = Context::blocking(Caller::new(geteuid().as_raw(), getegid().as_raw(), &[]));
    let watched = local.lookup(&cx, &local.root(), b"watched").unwrap().id;
    let (raise, raised) = mpsc::channel();
    let alarm = Alarm::new(move || raise.send(()).unwrap_or_default());
    let _watch = local.watch(&cx, &watched, Interest::Read, &alarm).unwrap();

    let any_port = "127.0.0.1:0".parse().unwrap();
    let builder = Server::builder(Export::new(local)).listen(any_port).metrics(any_port);
    let server = Arc::new(builder.state_dir(&state_dir).start().unwrap());
    let _socket = admin::Socket::open(server.clone(), |_| Ok(())).unwrap();

    let target = format!("{}:/", server.addresses()[0]).parse().unwrap();
    let mut client = Client::connect(&target, &Options::default()).unwrap();
    let mut file = client.create(&client.root(), "written", 0o644).unwrap();
    client.write(&mut file, 0, b"data").unwrap();
    client.commit(&mut file).unwrap();
    assert_eq!(fs::read(dir.join("written")).unwrap(), b"data");
    assert_eq!(admin::Remote::new(&state_dir).status().unwrap().opens, 1);

    let rival =
        File::options().write(true).custom_flags(libc::O_NONBLOCK).open(dir.join("watched"));
    assert_eq!(rival.unwrap_err().kind(), io::ErrorKind::WouldBlock);
    raised.recv_timeout(PATIENCE).unwrap();
    Settings::now()
}

#[test]
fn a_server_leaves_signals_logging_threads_and_descriptors_as_they_were() {
    // Rust ignores SIGPIPE, which would hide a library that did the same.
    // SAFETY: the default action runs no code of ours.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let scratch = tempfile::tempdir().unwrap();
    let (settings, threads_before, descriptors_before) =
        (Settings::now(), threads(), descriptors());
    assert!(!settings.has_subscriber);

    assert_eq!(serve(scratch.path()), settings);

    assert_eq!(Settings::now(), settings);
    assert_eq!(descriptors(), descriptors_before);
    // The kernel lists a thread for a moment after it has been joined.
    let start = Instant::now();
    while threads() != threads_before && start.elapsed() < PATIENCE {
        thread::sleep(Duration::from_millis(10));
    }
    assert_eq!(threads(), threads_before);
}
