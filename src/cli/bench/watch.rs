//! Watches a run: shows its progress on a terminal, and reads the server's CPU time.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use trunkline::client::bench::{Progress, Workload};

use crate::cli::Result;

const TICK: Duration = Duration::from_millis(100);

/// Of all threads of these processes, those that have ended included.
fn cpu_time(pids: &[u32]) -> Result<Duration> {
    /// `utime` and `stime`, counted from the field after the name.
    const FIRST_FIELD: usize = 11;
    let mut ticks = 0;
    for pid in pids {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).map_err(|error| {
            format!("cannot watch process {pid}: {error}. Give the id of a server on this machine")
        })?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        ticks += fields.skip(FIRST_FIELD).take(2).map(str::parse::<u64>).sum::<Result<u64, _>>()?;
    }
    Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
}

/// Returns what `run` does, and the CPU time that `pids` took while it measured.
pub fn during<T: Send>(
    workload: Workload,
    progress: &Progress,
    pids: &[u32],
    run: impl FnOnce() -> T + Send,
) -> Result<(T, Option<Duration>)> {
    cpu_time(pids)?;
    // It draws nothing unless standard error is a terminal.
    let (spinner, (sender, outcome)) = (ProgressBar::new_spinner(), mpsc::channel());
    let (mut window, mut readings) = (None, Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(move || sender.send(run()).ok());
        let mut pause = Duration::ZERO;
        loop {
            let ended = outcome.recv_timeout(pause);
            let now = Instant::now();
            window = window.take().or_else(|| progress.window());
            let edges = window.iter().flat_map(|window| [window.start, window.end]);
            if edges.clone().nth(readings.len()).is_some_and(|edge| edge <= now) {
                readings.push((now, cpu_time(pids)?));
            }
            pause = { edges }.nth(readings.len()).map_or(TICK, |edge| TICK.min(edge - now));
            let doing = match &window {
                None => "preparing files".into(),
                Some(window) if now <= window.start => "warming up".into(),
                Some(window) if now < window.end => {
                    let (done, left) = ((now - window.start).as_secs_f64(), window.end - now);
                    format!(
                        "{:.0} ops/s, {} s left",
                        progress.requests() as f64 / done,
                        left.as_secs()
                    )
                }
                Some(_) => "removing files".into(),
            };
            spinner.set_message(format!("{}: {doing}", workload.name()));
            spinner.tick();
            match ended {
                Err(RecvTimeoutError::Timeout) => {}
                ended => {
                    spinner.finish_and_clear();
                    let cpu = match (&readings[..], &window) {
                        // The readings may be a little further apart than the window is long.
                        ([first, last], Some(window)) if !pids.is_empty() && last.0 > first.0 => {
                            let share =
                                (window.end - window.start).div_duration_f64(last.0 - first.0);
                            Some((last.1 - first.1).mul_f64(share))
                        }
                        _ => None,
                    };
                    return Ok((ended?, cpu));
                }
            }
        }
    })
}
