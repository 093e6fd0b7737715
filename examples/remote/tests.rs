use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use trunkline::backend::asynchronous::Blocking;
use trunkline::backend::conformance::{self, Options};
use trunkline::client::bench::{self, Settings, Workload};
use trunkline::client::{self, Client, Target};

use super::*;

fn remote() -> (Remote, Arc<Storage>, TempDir) {
    let (home, storage) = (TempDir::new().unwrap(), Arc::new(Storage::default()));
    let (listener, served) =
        (UnixListener::bind(home.path().join("socket")).unwrap(), storage.clone());
    std::thread::spawn(move || served.serve(&listener));
    (Remote::open(&home.path().join("socket")).unwrap(), storage, home)
}

fn serve(remote: Remote) -> (Server, Target) {
    let builder = Server::builder(Export::asynchronous(remote));
    let server = builder.listen(([127, 0, 0, 1], 0).into()).start().unwrap();
    let target = format!("{}:/", server.addresses()[0]).parse().unwrap();
    (server, target)
}

fn helper_threads() -> usize {
    let names =
        std::fs::read_dir("/proc/self/task").unwrap().flatten().map(|it| it.path().join("comm"));
    names.filter(|name| std::fs::read(name).is_ok_and(|it| it == b"nfs-helper\n")).count()
}

#[test]
fn it_passes_the_conformance_suite() {
    let (remote, _storage, _home) = remote();
    let report = conformance::run(&Blocking::new(remote), Options::each_caller());
    assert!(report.passed(), "{report}");
}

#[test]
fn a_client_reads_what_it_has_written_and_an_administrator_sees_its_open() {
    let (remote, _storage, _home) = remote();
    let (server, target) = serve(remote);
    let mut client = Client::connect(&target, &client::Options::default()).unwrap();
    let mut file = client.create(&client.root(), "file", 0o644).unwrap();
    let data: Vec<u8> = (0..3_000_000u32).map(|at| (at % 251) as u8).collect();
    client.write(&mut file, 0, &data).unwrap();
    let mut back = vec![0; data.len() + 1];
    assert_eq!(client.read(&file, 0, &mut back).unwrap(), data.len());
    assert!(back[..data.len()] == data);
    let listed = client.list(&client.root()).unwrap().remove(0).attributes.unwrap();
    assert_eq!((listed.size, listed.file_id), (3_000_000, server.locks()[0].file_id));
}

#[test]
fn a_thousand_calls_are_in_flight_without_a_thread_for_each() {
    let (remote, storage, _home) = remote();
    let (_server, target) = serve(remote);
    let mut settings = Settings::default();
    (settings.connections, settings.depth) = (32, Some(32));
    settings.duration = Duration::from_secs(600);
    let (began, mut most) = (Instant::now(), (0, 0));
    std::thread::scope(|scope| {
        let load = scope.spawn(|| bench::run(&target, Workload::GetAttr, &settings));
        while most.0 < 1000 && !load.is_finished() && began.elapsed() < Duration::from_secs(120) {
            storage.latency_millis.store(settings.progress.window().map_or(0, |_| 1000), Relaxed);
            most = most.max((storage.in_flight.load(Relaxed), helper_threads()));
            std::thread::sleep(Duration::from_millis(10));
        }
        storage.latency_millis.store(0, Relaxed);
        settings.stop.store(true, Relaxed);
    });
    // Each instance, in this test and the others, has used one helper to connect.
    let instances = 3 * (std::thread::available_parallelism().unwrap().get() + 1);
    assert!(most.0 >= 1000 && most.1 <= instances, "{most:?}");
}
