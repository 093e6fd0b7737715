//! The directory and files of one run.

use super::content::Content;
use super::settings::{LARGE_BYTES, SMALL_BYTES, Settings, Workload};
use crate::client::connection::random;
use crate::client::{Client, File, Handle, Kind, Options, Result, Status, Target};

/// The files that are made only to be listed.
pub(super) const LISTED_FILES: usize = 100;

const FILES_PER_DIRECTORY: usize = 1000;

pub(super) struct Scratch {
    pub name: String,
    pub dir: Handle,
    /// Those that stay open for the run.
    pub files: Vec<(String, File)>,
    pub file_bytes: u64,
}

impl Scratch {
    pub fn make(client: &mut Client) -> Result<Self> {
        let name = format!("trunkline-bench-{:016x}", random());
        let dir = client.mkdir(&client.root(), &name, 0o700)?;
        Ok(Self { name, dir, files: Vec::new(), file_bytes: 0 })
    }

    /// Makes a tree of [`Settings::files`] small files.
    pub fn make_tree(
        &self,
        client: &mut Client,
        settings: &Settings,
        content: &Content,
    ) -> Result<()> {
        for first in (0..settings.files).step_by(FILES_PER_DIRECTORY) {
            let dir = client.mkdir(&self.dir, format!("from-{first}"), 0o755)?;
            for index in (first..settings.files).take(FILES_PER_DIRECTORY) {
                settings.check_not_stopped()?;
                let mut file = client.create(&dir, format!("file-{index}"), 0o644)?;
                let written = client.write(&mut file, 0, content.at(0, SMALL_BYTES));
                written.and(client.close(file))?;
            }
        }
        Ok(())
    }

    /// Makes `count` open files. Those for reading and writing are filled and committed, so that the
    /// load meets neither holes nor the write-back of its own preparation.
    pub fn populate(
        &mut self,
        client: &mut Client,
        (workload, count): (Workload, usize),
        settings: &Settings,
        content: &Content,
    ) -> Result<()> {
        if workload.transfer_bytes(client, settings) != 0 {
            let share = (settings.working_set_bytes / count).max(1);
            self.file_bytes = share.next_multiple_of(LARGE_BYTES) as u64;
        }
        for index in (0..LISTED_FILES).filter(|_| workload == Workload::ReadDir) {
            let file = client.create(&self.dir, format!("listed-{index}"), 0o600)?;
            client.close(file)?;
        }
        for index in 0..count {
            settings.check_not_stopped()?;
            let name = format!("file-{index}");
            let file = client.create(&self.dir, &name, 0o600)?;
            self.files.push((name, file));
            let file = &mut self.files[index].1;
            for offset in (0..self.file_bytes).step_by(LARGE_BYTES) {
                settings.check_not_stopped()?;
                client.write(file, offset, content.at(offset, LARGE_BYTES))?;
            }
            if self.file_bytes != 0 {
                client.commit(file)?;
            }
        }
        Ok(())
    }

    /// Removes everything, over a new connection if the old one has failed.
    pub fn remove(mut self, mut client: Client, target: &Target, options: &Options) -> Result<()> {
        // A request to stop must not cut the cleaning short.
        client.mounts.cx.stop = Default::default();
        for (_, file) in self.files.drain(..) {
            // A file that cannot be closed can still be removed.
            client.close(file).ok();
        }
        self.remove_names(&mut client).or_else(|error| match error.status() {
            Some(_) => Err(error),
            None => self.remove_names(&mut Client::connect(target, options)?),
        })
    }

    /// Goes by the listing, which also has a file whose creation failed halfway.
    fn remove_names(&self, client: &mut Client) -> Result<()> {
        let root = client.root();
        let dir = match client.lookup(&root, &self.name) {
            Err(error) if error.status() == Some(Status::NoEnt) => return Ok(()),
            found => found?,
        };
        empty(client, &dir, 1)?;
        client.remove(&root, &self.name)
    }
}

/// Removes what is in `dir`, and in its directories down to `depth` levels below.
fn empty(client: &mut Client, dir: &Handle, depth: usize) -> Result<()> {
    for entry in client.list(dir)? {
        if depth > 0 && entry.attributes.is_some_and(|it| it.kind == Kind::Directory) {
            let inner = client.lookup(dir, &entry.name)?;
            empty(client, &inner, depth - 1)?;
        }
        client.remove(dir, entry.name)?;
    }
    Ok(())
}
