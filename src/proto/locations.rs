//! The `fs_locations` attribute (RFC 7530 §2.2.6, §2.2.7 and §8.8).

use super::Label;
use crate::xdr::{List, xdr_struct};

/// A `pathname4`. The root's has no components.
pub(crate) type PathName<'a> = List<'a, Label<'a>>;

xdr_struct! {
    struct FsLocation<'a> {
        servers: List<'a, Label<'a>>,
        root_path: PathName<'a>,
    }

    struct FsLocations<'a> {
        fs_root: PathName<'a>,
        locations: List<'a, FsLocation<'a>>,
    }
}
