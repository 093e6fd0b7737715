//! Attribute numbers, and sets of them.

use std::ops::{BitAnd, BitOr, Sub};

use super::OpCode;
use crate::xdr::{Decoder, Encoder, Malformed, Xdr, xdr_enum};

xdr_enum! {
    /// The attributes that this crate reads or writes.
    #[expect(clippy::enum_variant_names, reason = "the names are the RFC's")]
    pub(crate) enum Attr {
        SupportedAttrs = 0,
        Type = 1,
        FhExpireType = 2,
        Change = 3,
        Size = 4,
        LinkSupport = 5,
        SymlinkSupport = 6,
        NamedAttr = 7,
        Fsid = 8,
        UniqueHandles = 9,
        LeaseTime = 10,
        RdattrError = 11,
        AclSupport = 13,
        CanSetTime = 15,
        CaseInsensitive = 16,
        CasePreserving = 17,
        ChownRestricted = 18,
        FileHandle = 19,
        FileId = 20,
        FilesAvail = 21,
        FilesFree = 22,
        FilesTotal = 23,
        FsLocations = 24,
        Homogeneous = 26,
        MaxFileSize = 27,
        MaxLink = 28,
        MaxName = 29,
        MaxRead = 30,
        MaxWrite = 31,
        Mode = 33,
        NoTrunc = 34,
        NumLinks = 35,
        Owner = 36,
        OwnerGroup = 37,
        RawDev = 41,
        SpaceAvail = 42,
        SpaceFree = 43,
        SpaceTotal = 44,
        SpaceUsed = 45,
        TimeAccess = 47,
        TimeAccessSet = 48,
        TimeDelta = 51,
        TimeMetadata = 52,
        TimeModify = 53,
        TimeModifySet = 54,
        MountedOnFileId = 55,
        ExclusiveCreateAttrs = 75,
        CloneBlockSize = 77,
        ModeUmask = 81,
        XattrSupport = 82,
    }
}

/// A `bitmap4`. The top bit stands for all the numbers from there on, none of which is defined.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bitmap(u128);

impl Bitmap {
    pub const EMPTY: Self = Self(0);

    /// Every attribute of NFSv4.0 that [`Attr`] lists.
    pub const KNOWN: Self = {
        let (mut bits, mut number) = (0, 0);
        while number <= Attr::MountedOnFileId as u32 {
            bits |= (Attr::from_wire(number).is_some() as u128) << number;
            number += 1;
        }
        Self(bits)
    };

    pub const fn of(attrs: &[Attr]) -> Self {
        match attrs {
            [] => Self::EMPTY,
            [first, rest @ ..] => Self(1 << *first as u32).union(Self::of(rest)),
        }
    }

    pub fn of_operations(codes: &[OpCode]) -> Self {
        Self(codes.iter().map(|&code| 1u128.unbounded_shl(code as u32)).fold(0, BitOr::bitor))
    }

    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn insert(&mut self, attr: Attr) {
        self.0 |= 1 << attr as u32;
    }

    #[cfg(test)]
    pub fn contains(self, attr: Attr) -> bool {
        self.0 & (1 << attr as u32) != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn intersects(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    /// The members in rising order; `None` for one that [`Attr`] does not list.
    pub fn iter(self) -> impl Iterator<Item = Option<Attr>> {
        static BY_NUMBER: [Option<Attr>; 128] = {
            let (mut all, mut number) = ([None; _], 0);
            while number < all.len() {
                all[number] = Attr::from_wire(number as u32);
                number += 1;
            }
            all
        };
        let mut bits = self.0;
        std::iter::from_fn(move || {
            let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
            bits &= bits - 1;
            Some(BY_NUMBER[lowest as usize])
        })
    }
}

impl BitAnd for Bitmap {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Bitmap {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.union(other)
    }
}

impl Sub for Bitmap {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl Xdr<'_> for Bitmap {
    #[inline]
    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        let mut words = input.words()?;
        let mut bits = 0;
        for (index, word) in words.by_ref().take(4).enumerate() {
            bits |= u128::from(word) << (32 * index);
        }
        Ok(Self(bits | u128::from(words.any(|word| word != 0)) << 127))
    }

    #[inline]
    fn encode(&self, out: &mut Encoder) {
        let words = (128 - self.0.leading_zeros()).div_ceil(32);
        out.put(&words);
        (0..words).for_each(|index| out.put(&((self.0 >> (32 * index)) as u32)));
    }
}
