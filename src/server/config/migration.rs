//! `[migration]`.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{Access, access};

use super::table::{Result, Value};
use crate::migration::{Key, Program, Settings};

const KEYS: &[&str] = &["listen", "key_file", "hook", "hook_timeout_seconds"];
const PORT: u16 = 2050;

/// A relative path starts from `base`.
pub(super) fn read(section: &Value<'_>, base: &Path) -> Result<Settings> {
    let (table, mut settings) = (section.table(&[KEYS])?, Settings::default());
    table.update("listen", &mut settings.listen, |value| {
        value.parsed(|text| {
            let address =
                text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, PORT)));
            address
                .map(Some)
                .map_err(|_| "is no IP address with a port. Give one such as \"192.0.2.1:2050\"")
        })
    })?;
    if settings.listen.is_some() || table.get("key_file").is_some() {
        let file = table.require("key_file", "\"/etc/trunkline/peer.key\"")?;
        settings.key =
            Some(Key::read(super::path(&file, base)?).map_err(|error| file.fault(error))?);
    }
    table.update("hook_timeout_seconds", &mut settings.hook_timeout, |value| {
        Ok(Duration::from_secs(value.seconds(1..=24 * 3600)?.into()))
    })?;
    let Some(hook) = table.get("hook") else { return Ok(settings) };
    let program = super::path(&hook, base)?;
    if !program.is_file() || access(&program, Access::EXEC_OK).is_err() {
        let shown = program.display();
        return Err(hook.fault(format_args!(
            "{shown} is no executable file. Give the path of one, without arguments"
        )));
    }
    Ok(settings.hook(Program::new(program)))
}
