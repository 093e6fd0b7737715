//! What must hold at every moment, across all clients and the disk.

use super::client::Client;
use super::disk::Disk;

pub fn stable_writes(disk: &Disk, clients: &[Client]) {
    for (index, client) in clients.iter().enumerate() {
        for (file, &number) in client.stable_numbers.iter().enumerate() {
            let stored = disk.stable_number(file, index);
            assert!(stored >= number, "client {index} has lost a stable write");
        }
    }
}

/// No two clients rely on things that conflict, and none gets back what another has had since.
pub fn beliefs(clients: &mut [Client], now: u64) {
    let sound: Vec<_> = clients.iter_mut().map(|it| (it.file, it.sound_beliefs(now))).collect();
    for (index, (file, own)) in sound.iter().enumerate() {
        assert!(
            own.iter().all(|it| !it.is_overtaken),
            "client {index} has back what another has had: {own:?}"
        );
        let is_in_the_way = |grant| own.iter().any(|it| it.grant.conflicts_with(grant));
        for (other, (their_file, theirs)) in sound.iter().enumerate() {
            if other == index || their_file != file {
                continue;
            }
            assert!(
                !theirs.iter().any(|it| is_in_the_way(it.grant)),
                "grants conflict: {own:?} of client {index} beside {theirs:?} of client {other}"
            );
            clients[other].beliefs().for_each(|it| it.is_overtaken |= is_in_the_way(it.grant));
        }
    }
}

/// For each file, whether it had the mtime that clients set when it was last looked at.
#[derive(Default)]
pub struct SetTimes([bool; 2]);

impl SetTimes {
    /// After each request. Only a write ends that time: this request's, or one that is cached.
    pub fn check(&mut self, disk: &Disk, clients: &[Client], written: Option<usize>) {
        for (file, is_set) in self.0.iter_mut().enumerate() {
            let was_set = std::mem::replace(is_set, disk.has_set_time(file));
            let is_written =
                written == Some(file) || clients.iter().any(|it| it.has_cached_write(file));
            assert!(
                *is_set || !was_set || is_written,
                "file {file} has lost the time that was set"
            );
        }
    }
}
