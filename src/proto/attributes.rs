//! Attribute values (RFC 7530 §5).

use super::{Attr, Bitmap, FsLocations, Handle, Status};
#[cfg(test)]
use crate::xdr::Encoder;
use crate::xdr::{Decoder, Malformed, xdr_enum, xdr_struct, xdr_union};

/// The `fh_expire_type` of handles that last as long as their object.
pub(crate) const FH_PERSISTENT: u32 = 0;

xdr_enum! {
    pub(crate) enum FileType {
        Regular = 1,
        Directory = 2,
        Block = 3,
        Character = 4,
        Link = 5,
        Socket = 6,
        Fifo = 7,
        AttrDirectory = 8,
        NamedAttr = 9,
    }
}

xdr_struct! {
    /// An `fattr4`: the values of the attributes in `mask`, still encoded.
    struct Fattr<'a> {
        mask: Bitmap,
        values: &'a [u8],
    }

    struct Time {
        seconds: i64,
        nanos: u32,
    }

    struct Fsid {
        major: u64,
        minor: u64,
    }

    /// RFC 8275 §3.
    struct ModeUmask {
        mode: u32,
        umask: u32,
    }

    struct SpecData {
        major: u32,
        minor: u32,
    }
}

xdr_union! {
    enum SetTime {
        0 => ServerTime,
        1 => ClientTime(time: Time),
    }
}

macro_rules! attribute_values {
    ($($attr:ident => $field:ident: $type:ty,)*) => {
        /// The content of an [`Fattr`].
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub(crate) struct AttrValues<'a> {
            $(pub $field: Option<$type>,)*
        }

        impl<'a> AttrValues<'a> {
            /// An attribute that [`Attr`] does not list is malformed: its length is unknown.
            pub fn parse(fattr: Fattr<'a>) -> Result<Self, Malformed> {
                let mut values = Self::default();
                let mut input = Decoder::new(fattr.values);
                for attr in fattr.mask.iter() {
                    match attr.ok_or(Malformed)? {
                        $(Attr::$attr => values.$field = Some(input.get()?),)*
                    }
                }
                if input.rest().is_empty() { Ok(values) } else { Err(Malformed) }
            }

            /// The values that are present, encoded into `storage`.
            #[cfg(test)]
            pub fn to_fattr<'s>(self, storage: &'s mut Encoder) -> Fattr<'s> {
                let mut mask = Bitmap::EMPTY;
                storage.truncate(0);
                $(if let Some(value) = &self.$field {
                    mask.insert(Attr::$attr);
                    storage.put(value);
                })*
                Fattr { mask, values: storage.as_bytes() }
            }
        }
    };
}

// In the order of their numbers, which is the order on the wire.
attribute_values! {
    SupportedAttrs => supported_attrs: Bitmap,
    Type => file_type: FileType,
    FhExpireType => fh_expire_type: u32,
    Change => change: u64,
    Size => size: u64,
    LinkSupport => link_support: bool,
    SymlinkSupport => symlink_support: bool,
    NamedAttr => named_attr: bool,
    Fsid => fsid: Fsid,
    UniqueHandles => unique_handles: bool,
    LeaseTime => lease_time: u32,
    RdattrError => rdattr_error: Status,
    AclSupport => acl_support: u32,
    CanSetTime => can_set_time: bool,
    CaseInsensitive => case_insensitive: bool,
    CasePreserving => case_preserving: bool,
    ChownRestricted => chown_restricted: bool,
    FileHandle => file_handle: Handle<'a>,
    FileId => file_id: u64,
    FilesAvail => files_avail: u64,
    FilesFree => files_free: u64,
    FilesTotal => files_total: u64,
    FsLocations => fs_locations: FsLocations<'a>,
    Homogeneous => homogeneous: bool,
    MaxFileSize => max_file_size: u64,
    MaxLink => max_link: u32,
    MaxName => max_name: u32,
    MaxRead => max_read: u64,
    MaxWrite => max_write: u64,
    Mode => mode: u32,
    NoTrunc => no_trunc: bool,
    NumLinks => num_links: u32,
    Owner => owner: &'a [u8],
    OwnerGroup => owner_group: &'a [u8],
    RawDev => raw_dev: SpecData,
    SpaceAvail => space_avail: u64,
    SpaceFree => space_free: u64,
    SpaceTotal => space_total: u64,
    SpaceUsed => space_used: u64,
    TimeAccess => time_access: Time,
    TimeAccessSet => time_access_set: SetTime,
    TimeDelta => time_delta: Time,
    TimeMetadata => time_metadata: Time,
    TimeModify => time_modify: Time,
    TimeModifySet => time_modify_set: SetTime,
    MountedOnFileId => mounted_on_file_id: u64,
    ExclusiveCreateAttrs => exclusive_create_attrs: Bitmap,
    CloneBlockSize => clone_block_size: u32,
    ModeUmask => mode_umask: ModeUmask,
    XattrSupport => xattr_support: bool,
}
