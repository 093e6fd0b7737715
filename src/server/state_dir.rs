//! What outlives the server. Each JSON file has a `format` number, and is replaced whole.
//!
//! | File | Holds |
//! |---|---|
//! | `lock` | Nothing; the running server has it locked |
//! | `server.json` | The issuer of the last boot |
//! | `recovery.redb` | The clients that may reclaim ([`super::records`]) |
//! | `export-HASH.json` | One export's id and handle key. `HASH` is its [`StorageKey`] |
//! | `site-HASH.json` | Where an export is that has been part of a migration ([`super::moves`]). `HASH` is its [`SiteKey`] |
//! | `admin.sock` | The [admin socket](super::admin), while the server runs |

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::export::{SiteKey, StorageKey};
use super::moves::Placement;
use super::{Error, random};
use crate::namespace::{ExportId, Identity};
use crate::state::Issuer;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    record: T,
}

#[derive(Deserialize)]
struct AnyRecord {}

#[derive(Serialize, Deserialize)]
struct ServerRecord {
    issuer: u32,
    /// The server's owner in NFSv4.1, and its scope unless one is set.
    #[serde(with = "hex")]
    id: [u8; 16],
}

#[derive(Serialize, Deserialize)]
struct ExportRecord {
    /// For whoever reads the file.
    path: Option<String>,
    #[serde(with = "hex")]
    id: [u8; 8],
    #[serde(with = "hex")]
    key: [u8; 16],
}

pub(super) fn new_identity() -> Result<Identity, Error> {
    Ok(Identity { id: ExportId(u64::from_be_bytes(random()?)), key: random()? })
}

/// A first issuer is random. Each later one is 1 to 4096 further on: so a server repeats none for a
/// million boots, and servers made from one disk image part ways.
pub(super) fn issuer_after(last: Option<u32>) -> Result<Issuer, Error> {
    let chance = u32::from_be_bytes(random()?);
    let issuer = last.map_or(chance, |last| last.wrapping_add(1 + chance % 4096));
    // The special stateids start with all zeros or all ones.
    Ok(Issuer(if matches!(issuer, 0 | u32::MAX) { 1 } else { issuer }))
}

pub(super) struct StateDir {
    path: PathBuf,
    lock: File,
}

impl Drop for StateDir {
    fn drop(&mut self) {
        // Closing is not enough: a child that the process is starting shares the descriptor.
        let _ = self.lock.unlock();
    }
}

impl StateDir {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let failed = |source| Error::StateDir { path: path.into(), source };
        let path = resolve(path).map_err(failed)?;
        let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path).map_err(failed)?;
        path.ancestors().skip(1).take(missing).try_for_each(sync_dir).map_err(failed)?;
        let lock = create_private(&path.join("lock")).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, lock }),
            Err(TryLockError::WouldBlock) => Err(Error::StateDirInUse { path }),
            Err(TryLockError::Error(source)) => Err(failed(source)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn lock_descriptor(&self) -> RawFd {
        self.lock.as_raw_fd()
    }

    pub fn records_path(&self) -> PathBuf {
        self.path.join("recovery.redb")
    }

    /// This boot's issuer and the server's id, which are on disk when they are returned.
    pub fn next_boot(&self) -> Result<(Issuer, [u8; 16]), Error> {
        let path = self.path.join("server.json");
        let last = read::<ServerRecord>(&path)?;
        let issuer = issuer_after(last.as_ref().map(|last| last.issuer))?;
        let id = last.map_or_else(random, |last| Ok(last.id))?;
        self.write(&path, ServerRecord { issuer: issuer.0, id })?;
        Ok((issuer, id))
    }

    /// Refuses a directory from a newer version before anything is added to it.
    pub fn check_format(&self) -> Result<(), Error> {
        read::<ServerRecord>(&self.path.join("server.json")).map(drop)
    }

    fn export_path(&self, StorageKey(hash): StorageKey) -> PathBuf {
        self.path.join(format!("export-{hash:032x}.json"))
    }

    pub fn known_identity(&self, key: StorageKey) -> Result<Option<Identity>, Error> {
        let identity =
            |ExportRecord { id, key, .. }| Identity { id: ExportId(u64::from_be_bytes(id)), key };
        Ok(read(&self.export_path(key))?.map(identity))
    }

    /// Other storage gets another identity, so that handles into the first are not honoured.
    pub fn export_identity(
        &self,
        key: StorageKey,
        directory: Option<&Path>,
    ) -> Result<Identity, Error> {
        if let Some(identity) = self.known_identity(key)? {
            return Ok(identity);
        }
        let path = self.export_path(key);
        let identity = new_identity()?;
        let shown = directory.map(|path| path.display().to_string());
        self.write(
            &path,
            ExportRecord { path: shown, id: identity.id.0.to_be_bytes(), key: identity.key },
        )?;
        Ok(identity)
    }

    pub fn placement(&self, key: SiteKey) -> Result<Option<Placement>, Error> {
        read(&placement_path(&self.path, key))
    }

    pub fn write_placement(&self, key: SiteKey, placement: &Placement) -> Result<(), Error> {
        self.write(&placement_path(&self.path, key), placement)
    }

    fn write(&self, path: &Path, record: impl Serialize) -> Result<(), Error> {
        let replace = || {
            let draft = path.with_extension("new");
            let mut file = create_private(&draft)?;
            writeln!(
                file,
                "{}",
                serde_json::to_string_pretty(&Versioned { format: FORMAT, record })?
            )?;
            file.sync_all()?;
            fs::rename(draft, path)?;
            sync_dir(&self.path)
        };
        replace().map_err(|source| Error::StateDir { path: self.path.clone(), source })
    }
}

pub(super) fn placement_path(state_dir: &Path, SiteKey(hash): SiteKey) -> PathBuf {
    state_dir.join(format!("site-{hash:032x}.json"))
}

/// `exported` is the canonical path of a directory that is served.
pub(super) fn check_outside(state_dir: &Path, exported: Option<&Path>) -> Result<(), Error> {
    match resolve(state_dir) {
        Ok(path) if exported.is_some_and(|exported| path.starts_with(exported)) => {
            Err(Error::StateDirExported { path })
        }
        Ok(_) => Ok(()),
        Err(source) => Err(Error::StateDir { path: state_dir.into(), source }),
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(source) => return Err(Error::StateDir { path: path.into(), source }),
    };
    let damaged = |error: serde_json::Error| Error::StateDamaged {
        path: path.into(),
        reason: error.to_string(),
    };
    match serde_json::from_slice::<Versioned<AnyRecord>>(&bytes).map_err(damaged)?.format {
        FORMAT => serde_json::from_slice(&bytes).map(Some).map_err(damaged),
        format => Err(Error::StateFormat { path: path.into(), format }),
    }
}

pub(super) fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}

pub(super) fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// The canonical form of a path whose end may not exist yet. It is the same once that does.
pub(super) fn resolve(path: &Path) -> io::Result<PathBuf> {
    /// The kernel's limit.
    const MAX_LINKS: u32 = 40;
    resolve_within(path, &mut { MAX_LINKS })
}

fn resolve_within(path: &Path, links_left: &mut u32) -> io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        if component == Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(component);
        match resolved.canonicalize() {
            Ok(canonical) => resolved = canonical,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                if let Ok(target) = resolved.read_link() {
                    *links_left = links_left.checked_sub(1).ok_or(rustix::io::Errno::LOOP)?;
                    resolved = resolve_within(&resolved.with_file_name(target), links_left)?;
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok(resolved)
}
