//! The tree of files that a workload reads: one that exists, or one that the run has made.

use std::collections::VecDeque;

use super::settings::{Settings, Workload};
use crate::client::error::{Cause, Result};
use crate::client::{Client, Handle, Kind, Status};

/// With the limit on files, this bounds the memory that a survey takes.
const MAX_DIRECTORIES: usize = 1_000_000;

pub(super) struct TreeFile {
    /// An index into [`Tree::directories`].
    pub directory: usize,
    pub name: Box<[u8]>,
    pub handle: Handle,
    pub size: u64,
}

#[derive(Default)]
pub(super) struct Tree {
    /// Only those that have one of `files`.
    pub directories: Vec<Handle>,
    pub files: Vec<TreeFile>,
}

impl Tree {
    /// Finds up to [`Settings::files`] regular files below `top`, on its file system. It changes
    /// nothing, and passes over the directories that the user may not read.
    pub fn survey(client: &mut Client, top: &Handle, settings: &Settings) -> Result<Self> {
        let (mut tree, mut unvisited) = (Self::default(), VecDeque::from([top.clone()]));
        while let Some(dir) = unvisited.pop_front() {
            let known = tree.files.len();
            for entry in unless_unreadable(client.list(&dir))?.unwrap_or_default() {
                settings.check_not_stopped()?;
                let Some(found) = entry.attributes else { continue };
                let is_wanted = match found.kind {
                    Kind::File => tree.files.len() < settings.files,
                    Kind::Directory => unvisited.len() < MAX_DIRECTORIES,
                    _ => false,
                };
                let handle = is_wanted.then(|| unless_unreadable(client.lookup(&dir, &entry.name)));
                match handle.transpose()?.flatten().filter(|it| it.mount() == top.mount()) {
                    Some(handle) if found.kind == Kind::Directory => unvisited.push_back(handle),
                    Some(handle) => tree.files.push(TreeFile {
                        directory: tree.directories.len(),
                        name: entry.name.into(),
                        handle,
                        size: found.size,
                    }),
                    None => {}
                }
            }
            tree.directories.extend((tree.files.len() > known).then_some(dir));
            if tree.files.len() == settings.files {
                break;
            }
        }
        if tree.files.is_empty() {
            let fault = "the target has no file that this user can reach; name another directory";
            return Err(Cause::Usage(fault.into()).into());
        }
        Ok(tree)
    }

    /// Leaves only the largest file, which must hold at least one transfer.
    pub fn keep_largest(&mut self, workload: Workload, transfer_bytes: usize) -> Result<()> {
        let largest = self.files.drain(..).max_by_key(|file| file.size);
        self.files.extend(largest.filter(|file| file.size >= transfer_bytes as u64));
        if self.files.is_empty() {
            let name = workload.name();
            let fault = format!("{name} needs a file of {transfer_bytes} bytes or more; add one");
            return Err(Cause::Usage(fault).into());
        }
        Ok(())
    }

    pub fn file(&self, random: u64) -> &TreeFile {
        &self.files[(random % self.files.len() as u64) as usize]
    }

    pub fn directory(&self, random: u64) -> &Handle {
        &self.directories[(random % self.directories.len() as u64) as usize]
    }
}

fn unless_unreadable<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.status(), Some(Status::Access | Status::NoEnt)) => Ok(None),
        outcome => outcome.map(Some),
    }
}
