//! This machine's users and groups. A look at them may take as long as a directory service does.

use std::ffi::CString;
use std::sync::Arc;

use nix::unistd::{self, Gid, Uid};
use snow::params::HashChoice;
use snow::resolvers::{CryptoResolver, DefaultResolver};

use crate::rpc::{AuthSys, Credential};
use crate::state::Millis;

const MAX_NAMES: usize = 65_536;
const NAME_MILLIS: u64 = 60_000;

/// Whom a context stands for.
pub(crate) struct User {
    /// A hash of its name.
    pub principal: [u8; 16],
    /// Without its groups. A principal that is no user here, such as a machine's, is anonymous.
    pub credential: Credential,
    /// In falling order, so that root's comes last.
    groups: Box<[u32]>,
    /// Of the owners that it sees and gives.
    pub domain: String,
}

impl User {
    pub(super) fn find(
        principal: &[u8],
        local_name: Option<&str>,
        domain: String,
    ) -> nix::Result<Self> {
        let (mut hash, mut digest) = (
            DefaultResolver.resolve_hash(&HashChoice::Blake2s).expect("the feature is on"),
            [0; 32],
        );
        hash.input(principal);
        hash.result(&mut digest);
        let (mut credential, mut groups) = (Credential::None, Vec::new());
        if let Some(user) = local_name.map(unistd::User::from_name).transpose()?.flatten() {
            credential = Credential::Sys(AuthSys::new(user.uid.as_raw(), user.gid.as_raw(), []));
            let name = CString::new(user.name).map_err(|_| nix::Error::EINVAL)?;
            groups.extend(unistd::getgrouplist(&name, user.gid)?.into_iter().map(Gid::as_raw));
        }
        groups.sort_unstable_by(|a, b| b.cmp(a));
        groups.dedup();
        Ok(Self {
            principal: std::array::from_fn(|at| digest[at]),
            credential,
            groups: groups.into(),
            domain,
        })
    }

    pub fn groups(&self, root_squash: bool) -> &[u32] {
        self.groups.strip_suffix(&[0]).filter(|_| root_squash).unwrap_or(&self.groups)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    User,
    Group,
}

impl Kind {
    pub fn name_of(self, id: u32) -> nix::Result<Option<String>> {
        Ok(match self {
            Self::User => unistd::User::from_uid(Uid::from_raw(id))?.map(|user| user.name),
            Self::Group => unistd::Group::from_gid(Gid::from_raw(id))?.map(|group| group.name),
        })
    }

    pub fn id_of(self, name: &str) -> nix::Result<Option<u32>> {
        let found = match self {
            Self::User => unistd::User::from_name(name).map(|it| Some(it?.uid.as_raw())),
            Self::Group => unistd::Group::from_name(name).map(|it| Some(it?.gid.as_raw())),
        };
        match found {
            // getpwnam(3): some name services say "not found" in this way.
            Err(nix::Error::ENOENT | nix::Error::ESRCH) => Ok(None),
            found => found,
        }
    }
}

/// The name that an id has, if any, and when that was asked.
type Entry = (Option<Arc<str>>, Millis);

/// The names of ids, for the cores to read.
#[derive(Default)]
pub(crate) struct Names(papaya::HashMap<(Kind, u32), Entry>);

impl Names {
    /// Never waits.
    pub fn get(&self, key: (Kind, u32)) -> Option<Arc<str>> {
        self.0.pin().get(&key)?.0.clone()
    }

    pub fn is_fresh(&self, key: (Kind, u32), now: Millis) -> bool {
        self.0.pin().get(&key).is_some_and(|(_, asked)| now.since(*asked) <= NAME_MILLIS)
    }

    /// If the question fails, the last answer stays.
    pub fn learn(&self, key: (Kind, u32), now: Millis) {
        let name = key.0.name_of(key.1).map_or_else(|_| self.get(key), |name| name.map(Into::into));
        let all = self.0.pin();
        if all.len() >= MAX_NAMES {
            all.clear();
        }
        all.insert(key, (name, now));
    }
}
