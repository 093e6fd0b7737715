//! The recovery records in the state directory: `recovery.redb`. docs/architecture.md has its format.

use std::fs;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use redb::backends::InMemoryBackend;
use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};

use super::Error;
use super::state_dir::{create_private, sync_dir};
use crate::namespace::ExportId;
use crate::proto::Status;
use crate::state::{ClientRecord, RecordChange};
use crate::xdr::{Decoder, Encoder};

const FORMAT: u32 = 1;
const CACHE_BYTES: usize = 4 << 20;

/// A principal in XDR, the lease, and whether a delegation was lost.
type Value<'a> = (&'a [u8], u64, bool);
const META: TableDefinition<'_, &str, u32> = TableDefinition::new("meta");
const CLIENTS: TableDefinition<'_, (u64, &[u8]), Value<'_>> = TableDefinition::new("clients");

/// All that the server needs of the place where records are kept.
pub(super) trait RecordStore: Send {
    /// Applies the changes in their order, all or none. On success they survive a power cut.
    fn apply(&mut self, export: ExportId, changes: &[RecordChange]) -> Result<(), Status>;
}

/// The records that were found, for every export.
pub(super) type Found = Vec<(ExportId, ClientRecord)>;

pub(super) struct RecordFile {
    path: PathBuf,
    /// `None` after an error, from which a database recovers only by being opened again.
    database: Option<Database>,
}

/// Reads the file without writing to it: opening a database changes it, and may repair it.
pub(super) fn inspect(path: &Path) -> Result<Found, Error> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Found::new()),
        Err(source) => return Err(Error::StateDir { path: path.into(), source }),
    };
    let damaged = |reason: String| Error::StateDamaged { path: path.into(), reason };
    if bytes.is_empty() {
        return Err(damaged("it is empty".into()));
    }
    // redb meets some kinds of damage with a panic.
    match catch_unwind(AssertUnwindSafe(|| read_copy(&bytes))) {
        Ok(Ok(Ok(found))) => Ok(found),
        Ok(Ok(Err(format))) => Err(Error::StateFormat { path: path.into(), format }),
        Ok(Err(error)) => Err(damaged(error.to_string())),
        Err(_) => Err(damaged("it is no sound database".into())),
    }
}

/// The records, or the format if it is another.
fn read_copy(bytes: &[u8]) -> Result<Result<Found, u32>, redb::Error> {
    let copy = InMemoryBackend::new();
    copy.set_len(bytes.len() as u64)?;
    copy.write(0, bytes)?;
    let mut database = Database::builder().create_with_backend(copy)?;
    database.check_integrity()?;
    let snapshot = database.begin_read()?;
    let format = snapshot.open_table(META)?.get("format")?.map_or(0, |format| format.value());
    if format != FORMAT {
        return Ok(Err(format));
    }
    let mut found = Found::new();
    for entry in snapshot.open_table(CLIENTS)?.iter()? {
        let (key, value) = entry?;
        let ((export, name), (principal, lease_millis, lost_delegation)) =
            (key.value(), value.value());
        let principal = Decoder::new(principal)
            .get()
            .map_err(|_| redb::Error::Corrupted("a principal".into()))?;
        found.push((
            ExportId(export),
            ClientRecord { name: name.into(), principal, lease_millis, lost_delegation },
        ));
    }
    Ok(Ok(found))
}

impl RecordFile {
    /// Opens a file that [`inspect`] has accepted, or makes it.
    pub fn open(path: PathBuf) -> Result<Self, Error> {
        let open = || {
            if !path.exists() {
                create(&path)?;
            }
            open_database(&path)
        };
        match open() {
            Ok(database) => Ok(Self { path, database: Some(database) }),
            Err(error) => Err(Error::StateDir { path, source: into_io(error) }),
        }
    }

    fn commit(&mut self, export: ExportId, changes: &[RecordChange]) -> Result<(), redb::Error> {
        let database = self.database.take().map_or_else(|| open_database(&self.path), Ok)?;
        write(&database, |transaction| {
            let mut table = transaction.open_table(CLIENTS)?;
            for change in changes {
                match change {
                    RecordChange::Remove(name) => table.remove((export.0, &**name))?,
                    RecordChange::Write(record) => {
                        let mut principal = Encoder::default();
                        principal.put(&record.principal);
                        let value =
                            (principal.as_bytes(), record.lease_millis, record.lost_delegation);
                        table.insert((export.0, &*record.name), value)?
                    }
                };
            }
            Ok(())
        })?;
        self.database = Some(database);
        Ok(())
    }
}

impl RecordStore for RecordFile {
    fn apply(&mut self, export: ExportId, changes: &[RecordChange]) -> Result<(), Status> {
        let was_working = self.database.is_some();
        self.commit(export, changes).map_err(|error| {
            let error = into_io(error);
            if was_working {
                tracing::error!(
                    "cannot write {}: {error}. Until it can be, new clients get no opens",
                    self.path.display()
                );
            }
            match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Status::NoSpc,
                _ => Status::Io,
            }
        })
    }
}

fn open_database(path: &Path) -> Result<Database, redb::Error> {
    Ok(Database::builder().set_cache_size(CACHE_BYTES).open(path)?)
}

fn write(
    database: &Database,
    change: impl FnOnce(&redb::WriteTransaction) -> Result<(), redb::Error>,
) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Otherwise damage to the last commit would pass for a torn one, and be rolled back unseen.
    transaction.set_two_phase_commit(true);
    change(&transaction)?;
    Ok(transaction.commit()?)
}

/// Under another name first, so that a file of the real name is always whole.
fn create(path: &Path) -> Result<(), redb::Error> {
    let draft = path.with_extension("new");
    create_private(&draft)?;
    write(&Database::create(&draft)?, |transaction| {
        transaction.open_table(META)?.insert("format", FORMAT)?;
        transaction.open_table(CLIENTS)?;
        Ok(())
    })?;
    fs::rename(draft, path)?;
    Ok(path.parent().map_or(Ok(()), sync_dir)?)
}

fn into_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        other => io::Error::other(other.to_string()),
    }
}
