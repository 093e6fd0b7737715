//! Threads for jobs that may wait for the storage. They exist only while there are jobs.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use super::locks::lock;

const MAX_THREADS: usize = 16;

#[derive(Default)]
pub(super) struct Workers(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
}

impl Workers {
    /// The caller bounds the number of jobs. It runs them itself if no thread can be started.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let mut queue = lock(&self.0);
        queue.jobs.push_back(Box::new(job));
        if queue.threads == MAX_THREADS {
            return;
        }
        queue.threads += 1;
        drop(queue);
        let shared = self.0.clone();
        let thread = std::thread::Builder::new().name("local-closer".into());
        if thread.spawn(move || work(&shared)).is_err() {
            work(&self.0);
        }
    }
}

fn work(queue: &Mutex<Queue>) {
    loop {
        let mut queue = lock(queue);
        let Some(job) = queue.jobs.pop_front() else {
            queue.threads -= 1;
            return;
        };
        drop(queue);
        job();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_slow_job_does_not_hold_back_the_others() {
        let workers = Workers::default();
        let ((release, released), (done, finished)) = (mpsc::channel::<()>(), mpsc::channel());
        workers.run(move || _ = released.recv());
        for _ in 0..100 {
            let done = done.clone();
            workers.run(move || done.send(()).unwrap());
        }
        (0..100).for_each(|_| finished.recv_timeout(Duration::from_secs(120)).unwrap());
        drop(release);
    }
}
