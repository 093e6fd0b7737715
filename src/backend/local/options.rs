//! How a local directory is opened.

const USUAL_CACHE_BYTES: u64 = 512 << 20;

/// The settings of a [`Local`](super::Local). Start from the default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct LocalOptions {
    pub(crate) direct_io: bool,
    pub(crate) metadata_cache_bytes: Option<usize>,
}

impl LocalOptions {
    /// Whether the server's reads go from the disk straight into the buffer that is sent, past the page
    /// cache. The default is no. Writes, and reads that are not aligned to sectors, use the page cache.
    pub fn direct_io(self, direct_io: bool) -> Self {
        Self { direct_io, ..self }
    }

    /// The most memory for attributes, names and listings. Below 64 KiB there is no such cache. The
    /// default is 512 MiB, or a sixteenth of the machine's memory if that is less.
    pub fn metadata_cache_bytes(self, bytes: usize) -> Self {
        Self { metadata_cache_bytes: Some(bytes), ..self }
    }

    pub(super) fn cache_bytes(&self) -> usize {
        let system = rustix::system::sysinfo();
        let ram_bytes = u128::from(system.totalram) * u128::from(system.mem_unit);
        // More than the machine has would only make the index large.
        let wanted = self.metadata_cache_bytes.map(|bytes| bytes as u128);
        wanted.unwrap_or((ram_bytes / 16).min(USUAL_CACHE_BYTES.into())).min(ram_bytes) as usize
    }

    /// The config keys of those that differ.
    pub(crate) fn differences(&self, other: &Self) -> Vec<&'static str> {
        let differ = [
            ("direct_io", self.direct_io != other.direct_io),
            ("metadata_cache_bytes", self.cache_bytes() != other.cache_bytes()),
        ];
        differ.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
    }
}
