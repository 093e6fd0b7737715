use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::task::Poll;
use std::time::{Duration, Instant};

use super::*;

fn core() -> Rc<Core> {
    Core::new(&[]).expect("these tests need io_uring")
}

#[test]
fn sleepers_wake_in_the_order_of_their_deadlines() {
    let core = core();
    let order = Rc::new(RefCell::new(Vec::new()));
    // The later a task starts the longer it sleeps, so a slow machine cannot change the order.
    for millis in [1, 5, 20] {
        let (inner, order) = (core.clone(), order.clone());
        core.spawn(async move {
            inner.sleep(Duration::from_millis(millis)).await;
            order.borrow_mut().push(millis);
        });
    }
    core.run();
    assert_eq!(*order.borrow(), [1, 5, 20]);
}

#[test]
fn a_job_that_waits_does_not_hold_up_the_jobs_behind_it() {
    let core = core();
    for pace in [Pace::Brief, Pace::Long] {
        let barrier = Arc::new(Barrier::new(8));
        let leaders = Rc::new(Cell::new(0));
        for _ in 0..8 {
            let (inner, barrier, leaders) = (core.clone(), barrier.clone(), leaders.clone());
            core.spawn(async move {
                let led = inner.offload(pace, || barrier.wait().is_leader()).await;
                leaders.update(|count| count + u32::from(led));
            });
        }
        core.run();
        assert_eq!(leaders.get(), 1);
    }
}

#[test]
fn any_number_of_long_jobs_leaves_a_helper_for_a_brief_one() {
    let core = core();
    let released = Arc::new(std::sync::OnceLock::new());
    let finished = Rc::new(Cell::new(0));
    for _ in 0..100 {
        let (inner, released, finished) = (core.clone(), released.clone(), finished.clone());
        core.spawn(async move {
            inner.offload(Pace::Long, || *released.wait()).await;
            finished.update(|count| count + 1);
        });
    }
    let inner = core.clone();
    core.spawn(async move { inner.offload(Pace::Brief, || released.set(())).await.unwrap() });
    core.run();
    assert_eq!(finished.get(), 100);
}

#[test]
fn a_future_started_in_place_goes_on_as_a_task() {
    let core = core();
    let sum = Rc::new(Cell::new(0));
    let mut slot = Box::pin(None);
    for term in 0..1000 {
        let (inner, sum) = (core.clone(), sum.clone());
        core.run_or_spawn(&mut slot, async move {
            let term = if term % 2 == 0 { term } else { inner.offload(Pace::Brief, || term).await };
            sum.update(|sum| sum + term);
        });
    }
    assert_eq!(sum.get(), (0..1000).step_by(2).sum::<u32>());
    core.run();
    assert_eq!(sum.get(), (0..1000).sum::<u32>());
}

#[test]
fn a_late_wake_of_a_finished_future_does_not_cost_the_next_one_its_wake() {
    let (core, finished) = (core(), Rc::new(Cell::new(0)));
    let (inner, count) = (core.clone(), finished.clone());
    core.spawn(async move {
        let mut slot = Box::pin(None);
        for waits in [false, true] {
            let (core, count) = (inner.clone(), count.clone());
            inner.run_or_spawn(&mut slot, async move {
                match waits {
                    true => core.pass_turn().await,
                    false => poll_fn(|cx| Poll::Ready(cx.waker().clone())).await.wake(),
                }
                count.update(|count| count + 1);
            });
            inner.pass_turn().await;
        }
        inner.pass_turn().await;
        assert_eq!(count.get(), 2);
    });
    core.run();
    assert_eq!(finished.get(), 2);
}

#[test]
fn batches_share_a_step_only_until_more_is_received() {
    let (core, (mut peer, socket)) = (core(), UnixStream::pair().unwrap());
    let inner = core.clone();
    core.spawn(async move {
        let batch_step = || inner.as_batch(|| inner.steps().1);
        // The peer is brisk, so the later rounds also receive without the ring.
        for _ in 0..100 {
            let before = batch_step();
            assert_eq!(batch_step(), before);
            peer.write_all(b"call").unwrap();
            let sent = inner.steps().0;
            assert_eq!(&*inner.receive(socket.as_fd()).await.unwrap(), b"call");
            assert!(batch_step() > sent);
        }
    });
    core.run();
}

#[test]
fn more_sockets_than_receive_buffers_are_all_served() {
    echo_on_many_sockets(core());
}

#[test]
fn more_sockets_than_the_smallest_ring_has_entries_are_all_served() {
    let [.., smallest] = ring_size::RingSize::ALL;
    echo_on_many_sockets(Core::with_ring(smallest, &[]).unwrap());
}

fn echo_on_many_sockets(core: Rc<Core>) {
    let peers: Vec<_> = (0..200u32)
        .map(|number| {
            let (mut peer, socket) = UnixStream::pair().unwrap();
            peer.write_all(&number.to_be_bytes()).unwrap();
            let inner = core.clone();
            core.spawn(async move {
                let got = inner.receive(socket.as_fd()).await.unwrap().to_vec();
                let segments = [&b"skip"[..], b"ped", &got].into_iter();
                inner
                    .send(socket.as_fd(), &mut Gather::default(), segments, (5..1 << 20, false))
                    .await
                    .unwrap();
            });
            peer
        })
        .collect();
    core.run();
    for (number, mut peer) in (0u32..).zip(peers) {
        let mut echo = Vec::new();
        peer.read_to_end(&mut echo).unwrap();
        assert_eq!(echo, [&b"ed"[..], &number.to_be_bytes()].concat());
    }
}

#[test]
fn a_buffer_keeps_its_content_as_it_grows_and_is_used_again() {
    let pool = BufferPool::default();
    let mut buffer = pool.copy_of(b"start");
    buffer.resize(1 << 20);
    assert_eq!((&buffer[..5], buffer.len()), (&b"start"[..], 1 << 20));
    drop(buffer);
    assert_eq!(&pool.take((1 << 20) + 200)[..5], b"start");
}

#[test]
fn a_shared_buffer_returns_to_the_pool_unless_a_part_of_it_is_kept() {
    let pool = BufferPool::default();
    let shared = pool.copy_of(b"first").share();
    let kept = shared.to_bytes();
    drop(shared);
    let second = pool.copy_of(b"other").share();
    drop((second.to_bytes(), second));
    assert_eq!((&kept[..], pool.lent_bytes()), (&b"first"[..], 0));
    assert_eq!(&pool.take(5)[..], b"other");
}

#[test]
fn a_pool_that_hangs_leaves_another_its_threads_and_never_runs_a_job_late() {
    let core = core();
    let (hung, released) = (core.new_helpers(|| {}), Arc::new(std::sync::OnceLock::new()));
    let (deadline, outcomes) =
        (Instant::now() + Duration::from_secs(1), Rc::new(RefCell::new(vec![])));
    let runs = Arc::new(AtomicUsize::new(0));
    for pace in [Pace::Long, Pace::Brief].repeat(50) {
        let (inner, hung, outcomes) = (core.clone(), hung.clone(), outcomes.clone());
        let (released, runs) = (released.clone(), runs.clone());
        core.spawn(async move {
            let work = || {
                runs.fetch_add(1, SeqCst);
                released.wait();
            };
            let mut job = std::pin::pin!(inner.offload_to(&hung, pace, Some(deadline), work));
            // The timer only has the job polled after its deadline.
            let early = unless(inner.sleep(deadline - Instant::now()), job.as_mut()).await;
            let outcome = if let Some(outcome) = early { outcome } else { job.await };
            outcomes.borrow_mut().push(outcome);
        });
    }
    let inner = core.clone();
    core.spawn(async move {
        inner.sleep(Duration::from_millis(1100)).await;
        inner.offload(Pace::Brief, || released.set(())).await.unwrap();
    });
    core.run();
    let finished = outcomes.borrow().iter().flatten().count();
    assert_eq!((outcomes.borrow().len(), finished), (100, runs.load(SeqCst)));
    assert!((1..=32).contains(&finished), "{finished}");
}
