//! What a server's process does beside serving: logs, limits, signals, reloads and systemd.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag::register_conditional_default;
use signal_hook::iterator::Signals;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, reload};
use trunkline::{Server, admin};

use super::Result;
use super::serve::Settings;

const STOP_SIGNALS: [i32; 2] = [SIGINT, SIGTERM];

type LevelHandle = reload::Handle<LevelFilter, Registry>;

fn start_logging() -> LevelHandle {
    let (level, handle) = reload::Layer::new(LevelFilter::WARN);
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    tracing_subscriber::registry().with(level).with(lines.log_internal_errors(false)).init();
    handle
}

/// Does nothing unless systemd has started the process.
fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Serves until a signal says to stop. `load` gives the settings as they are now, and is told
/// whether the server runs already. `announce` runs once it does.
pub fn run(
    load: impl Fn(bool) -> Result<Settings> + Send + 'static,
    announce: impl FnOnce(&Server) -> Result,
) -> Result {
    let level = start_logging();
    for resource in [Resource::Nofile, Resource::Memlock] {
        // Failing that, the server keeps within the limit as it is, or says that it cannot.
        let maximum = getrlimit(resource).maximum;
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
    let mut signals = Signals::new(STOP_SIGNALS.iter().chain(&[SIGHUP]))?;
    let settings = load(false)?;
    level.reload(settings.log_level)?;
    let server = Arc::new(settings.builder.start()?);

    // Held from the reading on, so that of two reloads the later file stands.
    let load = Mutex::new(load);
    let reload = Arc::new(move |server: &Server| {
        let load = load.lock().unwrap_or_else(PoisonError::into_inner);
        let apply = |settings: Settings| -> Result {
            server.reload(settings.builder)?;
            Ok(level.reload(settings.log_level)?)
        };
        let outcome =
            load(true).and_then(apply).map_err(|error| format!("nothing was reloaded: {error}"));
        match &outcome {
            Ok(()) => tracing::info!("reloaded the config"),
            Err(message) => tracing::error!("{message}"),
        }
        outcome
    });
    let on_request = reload.clone();
    let _socket = admin::Socket::open(server.clone(), move |server| on_request(server))?;
    announce(&server)?;
    notify(&[NotifyState::Ready]);

    for _ in signals.forever().take_while(|&signal| signal == SIGHUP) {
        let now = NotifyState::monotonic_usec_now()?;
        notify(&[NotifyState::Reloading, now]);
        // The log has the outcome.
        reload(&server).ok();
        notify(&[NotifyState::Ready]);
    }
    notify(&[NotifyState::Stopping]);
    tracing::info!("stopping after the requests in progress; signal again to stop at once");
    for signal in STOP_SIGNALS {
        register_conditional_default(signal, Arc::new(true.into()))?;
    }
    Ok(())
}
