//! The codec, a COMPOUND without a socket, and the state table beside one with mutexes.
//!
//!     cargo bench --features measure --bench parts

mod mutex_table;

use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput};
use mutex_table::MutexTable;
use trunkline::measure::{Codec, Program, StateTable};
use trunkline::{Export, Server};

#[cfg(feature = "cli")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// For each thread.
const MANY_FILES: u64 = 1024;

fn codec(criterion: &mut Criterion) {
    let mut codec = Codec::default();
    codec.encode();
    criterion.bench_function("codec/encode", |bencher| bencher.iter(|| codec.encode()));
    criterion
        .bench_function("codec/decode", |bencher| bencher.iter(|| assert_eq!(codec.decode(), 3)));
}

fn compound(criterion: &mut Criterion) {
    let dir = tempfile::tempdir().expect("a directory");
    std::fs::write(dir.path().join("file"), [1; 8192]).expect("a file");
    let export = Export::directory(dir.path()).expect("it exists").root_squash(false);
    let server =
        Server::builder(export).listen(([127, 0, 0, 1], 0).into()).start().expect("a server");
    for (name, reads) in [("compound/getattr", false), ("compound/read-4k", true)] {
        let mut program = Program::new(&server, "file", reads);
        program.answer();
        criterion.bench_function(name, |bencher| bencher.iter(|| assert!(program.answer())));
    }
}

/// The time until each thread has used `count` files. `start` makes a thread's way to use one.
fn race<W: FnMut(&[u8])>(
    threads: usize,
    count: u64,
    is_hot: bool,
    start: impl Fn(usize) -> W + Sync,
) -> Duration {
    let (barrier, cores) = (Barrier::new(threads), core_affinity::get_core_ids().expect("cores"));
    let run = |thread: usize| {
        core_affinity::set_for_current(cores[thread]);
        let mut use_file = start(thread);
        barrier.wait();
        let began = Instant::now();
        for round in 0..count {
            let number = if is_hot { 0 } else { thread as u64 * MANY_FILES + round % MANY_FILES };
            use_file(&number.to_be_bytes());
        }
        began.elapsed()
    };
    std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|thread| scope.spawn(move || run(thread))).collect();
        running.into_iter().map(|thread| thread.join().expect("no panic")).max().unwrap_or_default()
    })
}

fn table(criterion: &mut Criterion) {
    let all = core_affinity::get_core_ids().expect("cores").len();
    for (files, is_hot) in [("many", false), ("hot", true)] {
        for reads in [0, 100] {
            let mut group = criterion.benchmark_group(format!("table/{files}/{reads}-reads"));
            for threads in std::collections::BTreeSet::from([1, all]) {
                group.throughput(Throughput::Elements(threads as u64));
                group.bench_function(format!("lock-free/{threads}"), |bencher| {
                    bencher.iter_custom(|count| {
                        let table = StateTable::new(threads);
                        race(threads, count, is_hot, |thread| {
                            let worker = table.worker(thread);
                            move |file| worker.use_file(file, reads)
                        })
                    });
                });
                group.bench_function(format!("mutex/{threads}"), |bencher| {
                    bencher.iter_custom(|count| {
                        let table = &MutexTable::default();
                        race(threads, count, is_hot, |thread| {
                            let client = Arc::default();
                            move |file| table.use_file(&client, thread as u64, file, reads)
                        })
                    });
                });
            }
        }
    }
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_millis(1500))
        .configure_from_args();
    [codec, compound, table].into_iter().for_each(|group| group(&mut criterion));
    criterion.final_summary();
}
