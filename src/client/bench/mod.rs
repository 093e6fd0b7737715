//! A load generator for any NFSv4 server.
//!
//! A run makes a directory of its own under the target, unless it reads a tree that exists. It keeps a
//! fixed number of requests in flight on each connection, and removes what it made. The load is a
//! closed loop: a latency is the time from sending a request to reading its reply, queueing
//! included, at the rate that the server allows. With [`Settings::rate`] it is the time from when the
//! request was due.
//!
//! With [`Options::trunks`](super::Options::trunks) the connections are dealt out over the server's
//! addresses, and one whose address dies or is drained goes on at the next.

mod content;
mod cycles;
mod driver;
mod listing;
mod pace;
mod progress;
mod report;
mod scratch;
mod script;
mod settings;
mod tree;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Instant;

pub use progress::Progress;
pub use report::Report;
pub use settings::{Settings, Workload};

use self::content::Content;
use self::driver::{Lane, Schedule};
use self::pace::Pace;
use self::report::Tally;
use self::scratch::Scratch;
use self::script::{Job, OpenFile, Slot};
use self::tree::Tree;
use super::connection::random;
use super::error::{Cause, Result};
use super::owner::Owner;
use super::slots::Session;
use super::{Access, Client, File, Handle, Target};

/// Measures one workload. Fails on the first status other than DELAY and GRACE, and on data that
/// differs from what was written. The files are removed whatever the outcome.
pub fn run(target: &Target, workload: Workload, settings: &Settings) -> Result<Report> {
    settings.check(workload)?;
    let mut client = Client::connect_unless(target, &settings.client, settings.stop.clone())?;
    if workload.reads_tree() && settings.uses_existing_tree {
        let top = client.root();
        return measure_tree(&mut client, &top, workload, settings, &Content::new());
    }
    let mut scratch = Scratch::make(&mut client)?;
    let outcome = measure_in(&mut client, &mut scratch, workload, settings);
    let name = scratch.name.clone();
    match (outcome, scratch.remove(client, target, &settings.client)) {
        (outcome, Ok(())) => outcome,
        (Err(error), Err(_)) | (Ok(_), Err(error)) => {
            Err(error.note(format!("The directory {name} is left in {target}; remove it")))
        }
    }
}

/// What a run works on.
struct Subject<'a> {
    dir: &'a Handle,
    /// Each with its name in `dir`.
    files: &'a [(String, File)],
    file_bytes: u64,
    tree: &'a Tree,
    content: &'a Content,
}

fn measure_in(
    client: &mut Client,
    scratch: &mut Scratch,
    workload: Workload,
    settings: &Settings,
) -> Result<Report> {
    let content = &Content::new();
    if workload.reads_tree() {
        scratch.make_tree(client, settings, content)?;
        return measure_tree(client, &scratch.dir, workload, settings, content);
    }
    let count = match workload {
        _ if settings.shares_file => 1,
        Workload::Lock => 1,
        Workload::WriteSync => settings.connections * depth_of(workload, settings),
        _ => settings.connections,
    };
    scratch.populate(client, (workload, count), settings, content)?;
    let Scratch { dir, files, file_bytes, .. } = scratch;
    let subject = Subject { dir, files, file_bytes: *file_bytes, tree: &Tree::default(), content };
    measure(client, &subject, workload, settings)
}

fn measure_tree(
    client: &mut Client,
    dir: &Handle,
    workload: Workload,
    settings: &Settings,
    content: &Content,
) -> Result<Report> {
    let (mut tree, mut files, mut file_bytes) = (Tree::survey(client, dir, settings)?, vec![], 0);
    if workload == Workload::ColdRead {
        tree.keep_largest(workload, workload.transfer_bytes(client, settings))?;
        let file = &tree.files[0];
        let opened = client.open(&tree.directories[file.directory], &file.name, Access::Read)?;
        (files, file_bytes) = (vec![(String::new(), opened)], file.size);
    }
    let subject = Subject { dir, files: &files, file_bytes, tree: &tree, content };
    let report = measure(client, &subject, workload, settings);
    let closed = files.into_iter().try_for_each(|(_, file)| client.close(file));
    report.and_then(|report| closed.map(|()| report))
}

fn depth_of(workload: Workload, settings: &Settings) -> usize {
    settings.depth.unwrap_or(workload.default_depth())
}

fn measure(
    client: &mut Client,
    subject: &Subject<'_>,
    workload: Workload,
    settings: &Settings,
) -> Result<Report> {
    let transfer_bytes = workload.transfer_bytes(client, settings);
    let depth = depth_of(workload, settings);
    let owners: Vec<_> = (0..settings.connections * depth).map(|_| Owner::new()).collect();
    let (dir, id) = client
        .run(subject.dir.mount(), |route, _| Ok((route.current(subject.dir)?, route.client)))?;
    let mut files = Vec::new();
    for (name, file) in subject.files {
        let stateid = client.opens.get(file.key)?.state.stateid;
        files.push(OpenFile { name, handle: file.handle(), stateid });
    }
    let trunks: Vec<_> = client.mounts.trunks(dir.mount()).map(|trunk| trunk.endpoint).collect();
    let mut shares: Vec<Vec<Lane<'_>>> = Vec::new();
    shares.resize_with(settings.threads, Vec::new);
    for (index, owners) in owners.chunks(depth).enumerate() {
        let session = lane_session(client, dir.mount(), depth)?;
        let job = Job {
            workload,
            dir: &dir,
            client: id,
            files: &files,
            slot_count: settings.connections * depth,
            file_bytes: subject.file_bytes,
            tree: subject.tree,
            seed: random(),
            transfer_bytes,
            content: subject.content,
            checks_data: settings.checks_data
                && !(workload.reads_tree() && settings.uses_existing_tree),
        };
        let mut order = trunks.clone();
        order.rotate_left(index % trunks.len());
        let slots = owners.iter().zip(index * depth..);
        let slots = slots.map(|(owner, place)| Slot::new(owner, place)).collect();
        shares[index % settings.threads].push(Lane::new(order, session, job, slots)?);
    }

    let tally = drive_all(client, shares, settings);
    settings.progress.set_window(None);
    let tally = tally?;
    settings.check_not_stopped()?;
    let used = trunks.iter().take(settings.connections);
    let trunks = used.map(|endpoint| (endpoint.address, endpoint.transport)).collect();
    Report::new(tally, trunks, depth, transfer_bytes, settings.duration)
}

/// Each connection has a session of its own, so that threads share no slots.
fn lane_session(client: &mut Client, mount: usize, depth: usize) -> Result<Option<Arc<Session>>> {
    if client.mounts.cx.options.minor_version == 0 {
        return Ok(None);
    }
    let session = client.run(mount, |route, _| route.trunk.new_session(route.cx, depth as u32))?;
    match session.slot_count() {
        count if count < depth => {
            Err(Cause::Usage(format!("the server grants {count} slots; give no greater depth"))
                .into())
        }
        _ => Ok(Some(session)),
    }
}

/// Gives each share of the connections a thread, and keeps the lease until they have finished.
fn drive_all(
    client: &mut Client,
    mut shares: Vec<Vec<Lane<'_>>>,
    settings: &Settings,
) -> Result<Tally> {
    let failed = &AtomicBool::new(false);
    let now = Instant::now();
    for (index, lane) in shares.iter_mut().flatten().enumerate() {
        lane.pace = settings.rate.map(|rate| Pace::new(now, rate, index, settings.connections));
    }
    let window = now + settings.warm_up..now + settings.warm_up + settings.duration;
    settings.progress.set_window(Some(window.clone()));
    let schedule =
        &Schedule { window, halts: [&settings.stop, failed], progress: &settings.progress };
    let halt = |_: &_| failed.store(true, Ordering::Relaxed);

    std::thread::scope(|scope| {
        let (sender, outcomes) = mpsc::channel();
        for lanes in shares {
            let sender = sender.clone();
            let work = move || sender.send(driver::drive(lanes, schedule).inspect_err(halt)).ok();
            std::thread::Builder::new()
                .spawn_scoped(scope, work)
                .map_err(|error| Cause::Usage(format!("no thread: {error}; use fewer")).into())
                .inspect_err(halt)?;
        }
        drop(sender);
        let mut total = Tally::new();
        loop {
            match outcomes.recv_timeout(client.lease() / 3) {
                Ok(tally) => total.merge(&tally?),
                Err(RecvTimeoutError::Timeout) => client.renew().inspect_err(halt)?,
                Err(RecvTimeoutError::Disconnected) => return Ok(total),
            }
        }
    })
}
