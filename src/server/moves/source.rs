//! Sending an export away, to a peer or into a file.

use std::io::{self, Write};
use std::net::SocketAddr;

use super::Outcome;
use super::talk::{Note, Talk, describe};
use super::trip::Trip;
use crate::migration::channel::Channel;
use crate::migration::{Options, Phase};
use crate::namespace::Location;
use crate::server::estate::Estate;
use crate::server::{lock, report};

impl Estate {
    pub(super) fn send_to_peer(
        &self,
        name: &str,
        address: SocketAddr,
        options: Options,
        progress: &mut dyn FnMut(&str),
    ) -> Outcome<report::Move> {
        let stays = |cause: String| format!("{name} was not moved: {cause}");
        let _turn = self.moves.take_turn().map_err(stays)?;
        let mut trip = Trip::begin(self, name, options, Some(address.ip())).map_err(stays)?;
        let mut talk = self.call(address).map_err(|cause| format!("{name} stays here: {cause}"))?;
        let last = match trip.approach(&mut talk, address, progress) {
            Ok(last) => last,
            Err(cause) => {
                // It has not been sent the last snapshot, so it cannot have the storage.
                drop(talk);
                return Err(trip.call_off(cause));
            }
        };
        let mut verdict = talk
            .send_snapshot(last.as_bytes())
            .and_then(|()| talk.hear())
            .map_err(|error| describe(&error));
        if !matches!(verdict, Ok(Note::Taken | Note::Refused { .. })) {
            progress("Asking the destination whether it has the export");
            verdict = self.ask(&trip.placement);
        }
        match verdict {
            Ok(Note::Taken) => {}
            Ok(Note::Refused { reason }) => {
                return Err(trip.call_off(format!("the destination says: {reason}")));
            }
            other => {
                return Err(format!(
                    "{name} is in doubt: {}",
                    self.note_doubt(&trip.slot, address, other)
                ));
            }
        }
        let placement = self.send_clients_on(&trip.slot, &trip.placement);
        let report =
            trip.report(trip.frozen.map(|(since, _)| since.elapsed().as_secs_f64() * 1000.0));
        self.let_go(&trip.slot, placement);
        // On one machine, the destination can watch no file that is open here.
        trip.close_files().unwrap_or_else(|error| tracing::warn!("{name}: {error}"));
        // If this is lost, the destination goes on by itself.
        talk.say(&Note::Done).ok();
        Ok(report)
    }

    pub(super) fn call(&self, address: SocketAddr) -> Outcome<Talk> {
        let key = lock(&self.running).migration.key.clone();
        let key =
            key.ok_or("this server has no key. Give it key_file under [migration], and reload")?;
        Channel::connect(address, &key).map(Talk).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "Give both the same key_file",
                _ => "Check that it runs, with that address as listen under [migration]",
            };
            format!("cannot talk to {address}: {}. {remedy}", describe(&error))
        })
    }

    pub(super) fn send_to_file(
        &self,
        name: &str,
        locations: &[Location],
        options: Options,
        out: &mut dyn Write,
    ) -> Outcome<report::Move> {
        let stays = |cause: String| format!("{name} was not moved: {cause}");
        if locations.is_empty() {
            return Err(stays("its clients need to be told where it goes. Give a location".into()));
        }
        let _turn = self.moves.take_turn().map_err(stays)?;
        let mut trip = Trip::begin(self, name, options, None).map_err(stays)?;
        let mut prepare = || {
            trip.hook(Phase::Prepare)?;
            trip.get_ready(None, locations.iter().map(ToString::to_string).collect())?;
            let snapshot = trip.freeze()?;
            trip.release().map(|()| snapshot)
        };
        let written = prepare().and_then(|snapshot| {
            let written = out.write_all(snapshot.as_bytes()).and_then(|()| out.flush());
            written.map_err(|error| {
                format!("the snapshot cannot be written: {error}. Discard what there is of it")
            })
        });
        match written {
            Ok(()) => self.note_waiting(&trip.slot),
            Err(cause) => return Err(trip.call_off(cause)),
        }
        Ok(trip.report(None))
    }
}
