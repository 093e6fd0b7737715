//! Seeing one request through: the choice of a trunk, and the remedy for each way it can fail.

use super::connection::{CallOptions, random};
use super::detection::renewed;
use super::error::{Cause, Error, Result};
use super::handle::Handle;
use super::mounts::{Mount, ServerKey};
use super::opens::Opens;
use super::options::{Context, Patience};
use super::reply::Reply;
use super::restore::restore;
use super::session::Client;
use super::trunk::{Trunk, asks_for_patience};
use crate::proto::{self, ClientId, Op, OpCode, Status};

/// How often one request may have its file system sought, and its state restored.
const MAX_SEARCHES: usize = 6;
const MAX_RESTORATIONS: usize = 3;

/// One attempt's way to its file system.
pub(super) struct Route<'a> {
    pub cx: &'a Context,
    pub mount: &'a mut Mount,
    pub trunk: &'a mut Trunk,
    pub client: ClientId,
    /// For the request itself. It stays the same until there has been an answer.
    xid: Option<u32>,
}

impl Route<'_> {
    pub fn send(&mut self, ops: &[Op<'_>]) -> Result<Reply<'_>> {
        let options = CallOptions { xid: self.xid.take(), ..CallOptions::default() };
        self.trunk.connection.compound_with(&options, ops)
    }

    /// `handle` as this server knows it. On a replica, that takes looking its path up.
    pub fn current(&mut self, handle: &Handle) -> Result<Handle> {
        if handle.naming() == self.mount.top.naming() {
            return Ok(handle.clone());
        }
        handle.names().try_fold(self.mount.top.clone(), |dir, name| {
            let ops = [dir.put(), Op::Lookup(name), Op::GetFh];
            let mut reply = self.trunk.connection.compound(&ops)?;
            reply.skip(OpCode::PutFh)?.skip(OpCode::Lookup)?;
            Ok(dir.child(name, reply.take::<proto::Handle<'_>>(OpCode::GetFh)?.0))
        })
    }
}

/// What one request has used up.
struct Effort {
    patience: Patience,
    searches: usize,
    restorations: usize,
    /// Why the last trunk was given up.
    setback: Option<Error>,
}

impl Client {
    /// Sends PUTFH of `object` and `op`, and hands what follows PUTFH's result to `read`.
    pub(super) fn call<T>(
        &mut self,
        object: &Handle,
        op: Op<'_>,
        read: impl Fn(&mut Reply<'_>) -> Result<T>,
    ) -> Result<T> {
        self.run(object.mount(), |route, _| {
            let object = route.current(object)?;
            read(route.send(&[object.put(), op])?.skip(OpCode::PutFh)?)
        })
    }

    /// Repeats `attempt` until it succeeds or nothing more can be done. After a call that got no
    /// answer it must send the same again, so that the server can tell that it is no new one.
    pub(super) fn run<T>(
        &mut self,
        index: usize,
        mut attempt: impl FnMut(&mut Route<'_>, &mut Opens) -> Result<T>,
    ) -> Result<T> {
        if index >= self.mounts.all.len() {
            let fault = "this handle is another client's; look the name up with this one";
            return Err(Cause::Usage(fault.into()).into());
        }
        let patience = Patience::new(self.mounts.cx.options.retry_for);
        let mut effort = Effort { patience, searches: 0, restorations: 0, setback: None };
        let mut xid = self.new_xid();
        loop {
            let (cx, mount, server) = self.mounts.parts(index);
            let Some(at) = server.pick(&mount.absent_at) else {
                self.search(index, &mut effort)?;
                continue;
            };
            let (trunk, client) = (&mut server.trunks[at], server.client);
            let is_restored = mount.doubt.is_raised
                && trunk.connection.session.as_ref().is_some_and(|it| !it.has_reclaimed());
            let mut route = Route { cx, mount, trunk, client, xid: None };
            let mut is_answered = false;
            let outcome = restore(&mut route, &mut self.opens).and_then(|()| {
                route.xid = Some(xid);
                attempt(&mut route, &mut self.opens)
                    .inspect_err(|error| is_answered = route.xid.is_none() && !error.is_path_down())
            });
            match outcome {
                Ok(value) => {
                    if is_restored && !self.is_reclaiming {
                        // So that the grace period can end. If this fails, the next open sends it again.
                        self.end_reclaims(index).ok();
                    }
                    return Ok(value);
                }
                Err(error) => self.remedy(index, at, error, &mut effort)?,
            }
            if is_answered {
                xid = self.new_xid();
            }
        }
    }

    fn new_xid(&mut self) -> u32 {
        let xid = self.last_xid.map_or_else(|| random() as u32, |last| last.wrapping_add(1));
        *self.last_xid.insert(xid)
    }

    fn search(&mut self, index: usize, effort: &mut Effort) -> Result<()> {
        effort.searches += 1;
        if effort.searches > MAX_SEARCHES {
            return Err(effort.setback.take().unwrap_or_else(|| Cause::Broken.into()));
        }
        self.mounts.find_again(index).map_err(|error| match effort.setback.take() {
            Some(first) if first.is_path_down() && error.is_path_down() => {
                first.note(format!("No other path works: {error}"))
            }
            _ => error,
        })
    }

    /// Prepares for another attempt, or gives `error` back. It came on trunk number `at`.
    fn remedy(&mut self, index: usize, at: usize, error: Error, effort: &mut Effort) -> Result<()> {
        let (cx, mount, server) = self.mounts.parts(index);
        match error.status() {
            None if error.is_path_down() => drop(server.trunks.remove(at)),
            // Only when all trunks say so has it left the server (RFC 8587 §5.2.6).
            Some(Status::Moved) => mount.absent_at.push(server.trunks[at].ip()),
            Some(Status::LeaseMoved) if effort.patience.wait(cx) => {
                let key = mount.server;
                self.follow_lease(key);
            }
            Some(
                status @ (Status::StaleClientId
                | Status::Expired
                | Status::StaleStateId
                | Status::BadStateId),
            ) if effort.restorations < MAX_RESTORATIONS => {
                effort.restorations += 1;
                mount.doubt.raise_for_each();
                // The client registers anew, and each address has to prove itself again.
                if matches!(status, Status::StaleClientId | Status::Expired) {
                    server.trunks.clear();
                }
            }
            Some(Status::Grace)
                if server.trunks[at]
                    .connection
                    .session
                    .as_ref()
                    .is_some_and(|it| !it.has_reclaimed()) =>
            {
                if self.is_reclaiming {
                    return Err(error);
                }
                if let Err(error) = self.end_reclaims(index) {
                    return self.remedy(index, 0, error, effort);
                }
            }
            _ if asks_for_patience(&error) && effort.patience.wait(cx) => {
                if effort.patience.has_waited_long() {
                    self.keep_leases();
                }
            }
            _ => return Err(error),
        }
        effort.setback = Some(error);
        Ok(())
    }

    /// RFC 5661 §18.51: a new session's first open gets GRACE until this is done. The other file systems
    /// with open files get their chance to reclaim first. An error is one of the first trunk.
    fn end_reclaims(&mut self, index: usize) -> Result<()> {
        self.is_reclaiming = true;
        for other in (0..self.mounts.all.len()).filter(|&other| other != index) {
            if self.mounts.all[other].open_count > 0 {
                self.run(other, |route, _| renewed(&mut route.send(&[])?)).ok();
            }
        }
        self.is_reclaiming = false;
        let (cx, _, server) = self.mounts.parts(index);
        let Some(trunk) = server.trunks.first_mut() else { return Ok(()) };
        match trunk
            .call(cx, &[Op::ReclaimComplete(false)], |reply| reply.take(OpCode::ReclaimComplete))
        {
            Err(error) if error.status() == Some(Status::CompleteAlready) => {}
            outcome => outcome?,
        }
        trunk.connection.session.iter().for_each(|session| session.note_reclaimed());
        Ok(())
    }

    /// A path or a lease that is lost shows in the next call that needs it.
    fn keep_leases(&mut self) {
        for server in self.mounts.servers.values_mut() {
            let renew = self.mounts.cx.renewal(server.client);
            server
                .trunks
                .iter_mut()
                .any(|trunk| trunk.connection.compound(renew.as_slice()).is_ok());
        }
    }

    /// Finds and follows each file system that has left a server (RFC 7931 §6.1.3). One that
    /// cannot be followed has been acknowledged all the same, and its next call says why.
    fn follow_lease(&mut self, key: ServerKey) {
        if std::mem::replace(&mut self.is_following_lease, true) {
            return;
        }
        self.mounts.acknowledge_departed(key);
        for index in 0..self.mounts.all.len() {
            if self.mounts.all[index].server == key {
                let top = self.mounts.all[index].top.clone();
                self.call(&top, Op::GetFh, |reply| reply.skip(OpCode::GetFh).map(drop)).ok();
            }
        }
        self.is_following_lease = false;
    }
}
