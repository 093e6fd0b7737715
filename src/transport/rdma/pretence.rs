//! Lets a test pass soft-RoCE off as a device with other limits.

use std::sync::Mutex;

use trunkline_rdma::verbs::Limits;

static ADJUST: Mutex<fn(&mut Limits)> = Mutex::new(|_| {});

pub(crate) struct Pretence(());

/// Holds for all servers of the process, until the result is dropped.
pub(crate) fn pretend(adjust: fn(&mut Limits)) -> Pretence {
    *ADJUST.lock().unwrap() = adjust;
    Pretence(())
}

impl Drop for Pretence {
    fn drop(&mut self) {
        *ADJUST.lock().unwrap() = |_| {};
    }
}

pub(super) fn adjusted(mut limits: Limits) -> Limits {
    ADJUST.lock().unwrap()(&mut limits);
    limits
}
