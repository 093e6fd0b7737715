//! Where peers reach this server.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::sync::{Arc, OnceLock};

use super::talk::{FIRST_WORD, Message, Note, Talk};
use crate::migration::channel::Channel;
use crate::server::acceptor::{Acceptor, Call};
use crate::server::estate::Estate;
use crate::server::service::now;
use crate::server::{Error, lock};

pub(in crate::server) struct PeerListener {
    pub wanted: SocketAddr,
    /// With the port that the system chose for port 0.
    pub address: SocketAddr,
    estate: Arc<Estate>,
    /// Until it is set, callers are hung up on.
    served: Arc<OnceLock<Arc<Estate>>>,
    _acceptor: Acceptor,
}

impl PeerListener {
    pub fn bind(wanted: SocketAddr, estate: &Arc<Estate>) -> Result<Self, Error> {
        let failed = |source| Error::Listen { address: wanted, source };
        let listener = TcpListener::bind(wanted).map_err(failed)?;
        let (address, served) =
            (listener.local_addr().map_err(failed)?, Arc::<OnceLock<Arc<Estate>>>::default());
        let own = served.clone();
        let serve = move |call: &Call| own.get().map_or(Ok(()), |estate| estate.serve_peer(call));
        let _acceptor = Acceptor::start("nfs-migration", listener.into(), serve)?;
        Ok(Self { wanted, address, estate: estate.clone(), served, _acceptor })
    }

    pub fn open(&self) {
        self.served.get_or_init(|| self.estate.clone());
    }
}

impl Estate {
    fn serve_peer(&self, call: &Call) -> io::Result<()> {
        let socket = &call.socket;
        let ends = socket.peer_addr()?.as_socket().zip(socket.local_addr()?.as_socket());
        let (ends, key) =
            (ends.ok_or(io::ErrorKind::InvalidInput)?, lock(&self.running).migration.key.clone());
        let channel =
            Channel::accept(socket.try_clone()?, &key.ok_or(io::ErrorKind::PermissionDenied)?);
        let mut talk = Talk(channel?);
        match talk.receive_within(FIRST_WORD).inspect(|_| call.trust())? {
            Message::Snapshot(offer) => {
                self.take_from_peer(&mut talk, &offer, ends, socket.try_clone()?)
            }
            Message::Note(Note::Ask { site, export, epoch }) => {
                self.hook_time().map(|time| talk.ask_for_time(2 * time)).transpose()?;
                talk.say(&self.verdict(site, export, epoch))?;
            }
            Message::Note(_) => return Err(io::ErrorKind::InvalidData.into()),
        }
        Ok(())
    }

    /// Whether the move that ends with `epoch` has happened. If not, it never will.
    fn verdict(&self, site: u64, export: u64, epoch: u64) -> Note {
        let own = || {
            self.slot(|slot| {
                slot.placement.as_ref().is_some_and(|placement| placement.site == site)
            })
        };
        if own().is_some_and(|slot| slot.state() == "arriving") {
            // The source has given that connection up, but it may not look so from here.
            lock(&self.moves.arriving).as_ref().map(|socket| socket.shutdown(Shutdown::Both));
        }
        let _turn = lock(&self.moves.turn);
        let Some((placement, slot)) = own().and_then(|slot| Some((slot.placement.clone()?, slot)))
        else {
            return Note::Unsure {
                reason: "it has no record of the move, or the export is not in its config".into(),
            };
        };
        if placement.identity().id.0 == export && placement.epoch >= epoch {
            slot.store.volume.expect_clients(now());
            return Note::Taken;
        }
        match self.turn_away(&slot) {
            Ok(more) => {
                let more = more.map(|more| format!("; then {more}")).unwrap_or_default();
                Note::Refused {
                    reason: format!("the move was cut off before it had the export{more}"),
                }
            }
            Err(reason) => Note::Unsure { reason },
        }
    }
}
