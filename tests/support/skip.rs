//! For tests that this machine cannot run. Include it with
//! `#[path = "support/skip.rs"] mod skip;`.

use std::io::Write;

/// Says that the running test, or a part of it, cannot run. Under `CI=true` that fails the test.
pub fn cannot_run(reason: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let in_ci = std::env::var("CI").is_ok_and(|value| value == "true");
    assert!(!in_ci, "{test} cannot run, which CI=true forbids: {reason}");
    // The test harness hides what `eprintln!` prints in a test that passes.
    writeln!(std::io::stderr(), "\nSKIPPED {test}: {reason}").expect("standard error is open");
}

/// Whether this process is root. If not, reports with [`cannot_run`].
#[allow(dead_code, reason = "not every test binary needs it")]
pub fn have_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        cannot_run("it needs root; run it with sudo");
    }
    is_root
}
