//! What two servers say to each other over a channel: snapshots, and notes in JSON.

use std::io::{self, ErrorKind};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::audience::Admission;
use crate::migration::channel::Channel;
use crate::migration::snapshot::MAGIC;

/// How long the other end may take for a step that runs no hook.
const PATIENCE: Duration = Duration::from_secs(60);
/// Until then a caller may be a replay of another's handshake.
pub(super) const FIRST_WORD: Duration = Duration::from_secs(5);
const MAX_EXTRA: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "note", rename_all = "snake_case")]
pub(super) enum Note {
    /// The next message may take this much longer.
    Wait { seconds: u64 },
    /// To the first snapshot, which has only the terms.
    Accepted { site: u64, locations: Vec<String>, admission: Admission },
    /// To a snapshot that is not the last.
    Staged,
    /// To the last snapshot, or to [`Self::Ask`]: the move is on the destination's disk.
    Taken,
    /// To any snapshot, or to [`Self::Ask`]: the move never will be.
    Refused { reason: String },
    /// The destination cannot say either.
    Unsure { reason: String },
    /// The source has let go of the files.
    Done,
    /// From a source in doubt.
    Ask { site: u64, export: u64, epoch: u64 },
}

pub(super) enum Message {
    Snapshot(Vec<u8>),
    Note(Note),
}

pub(super) struct Talk(pub Channel);

impl Talk {
    pub fn send_snapshot(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.send(bytes, PATIENCE)
    }

    pub fn say(&mut self, note: &Note) -> io::Result<()> {
        self.0.send(&serde_json::to_vec(note)?, PATIENCE)
    }

    /// Ahead of a hook.
    pub fn ask_for_time(&mut self, time: Duration) -> io::Result<()> {
        self.say(&Note::Wait { seconds: time.as_secs() + 1 })
    }

    pub fn receive_within(&mut self, mut limit: Duration) -> io::Result<Message> {
        loop {
            let bytes = self.0.receive(limit)?;
            if bytes.starts_with(MAGIC) {
                return Ok(Message::Snapshot(bytes));
            }
            match serde_json::from_slice(&bytes)? {
                Note::Wait { seconds } => {
                    limit = PATIENCE + Duration::from_secs(seconds).min(MAX_EXTRA)
                }
                note => return Ok(Message::Note(note)),
            }
        }
    }

    pub fn receive(&mut self) -> io::Result<Message> {
        self.receive_within(PATIENCE)
    }

    pub fn hear(&mut self) -> io::Result<Note> {
        match self.receive()? {
            Message::Note(note) => Ok(note),
            Message::Snapshot(_) => Err(ErrorKind::InvalidData.into()),
        }
    }
}

/// For the end of a sentence about the other server.
pub(super) fn describe(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::UnexpectedEof => "it closed the connection".into(),
        ErrorKind::TimedOut => "it did not answer in time".into(),
        _ => error.to_string(),
    }
}
