//! `~` in a path that no shell has seen.

use std::path::{Path, PathBuf};

use nix::unistd::User;

use super::Invalid;

/// Replaces a leading `~` or `~USER` by that user's home directory. Any other relative path starts
/// from `base`, and so does one with a `~` if something of that very name is there.
pub fn expand_home(path: &Path, base: &Path) -> Result<PathBuf, Invalid> {
    let (literal, mut rest) = (base.join(path), path.components());
    let user = rest.next().and_then(|first| first.as_os_str().to_str()?.strip_prefix('~'));
    let home = match user.filter(|_| !literal.exists()) {
        None => return Ok(literal),
        Some("") => std::env::home_dir(),
        Some(name) => User::from_name(name).ok().flatten().map(|user| user.dir),
    };
    let home = home.filter(|home| home.is_absolute()).ok_or_else(|| {
        Invalid::new("starts with the home directory of a user who has none. Give the whole path")
    })?;
    Ok(home.components().chain(rest).collect())
}
