//! Where in a server's namespace a file system is.

use std::fmt;
use std::str::FromStr;

const MAX_COMPONENT_BYTES: usize = 255;
const MAX_BYTES: usize = 1024;

/// A path from the root, without empty, `.` or `..` components. A parent sorts ahead of all that is
/// below it, with nothing else between.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(Vec<String>);

impl Name {
    pub fn components(&self) -> &[String] {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    /// Its first `depth` components.
    pub(super) fn ancestor(&self, depth: usize) -> Self {
        Self(self.0[..depth].to_vec())
    }
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rest = text.strip_prefix('/').ok_or("it does not start with /")?;
        let components = rest.split('/').filter(|component| !component.is_empty());
        let check = |component: &str| match component {
            "." | ".." => Err("it has a . or .. in it"),
            _ if component.len() > MAX_COMPONENT_BYTES => Err("a part of it is over 255 bytes"),
            _ if text.len() > MAX_BYTES => Err("it is over 1024 bytes"),
            _ if component.contains(char::is_control) => Err("it has a control character in it"),
            _ => Ok(component.to_owned()),
        };
        components.map(check).collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.0.join("/"))
    }
}
