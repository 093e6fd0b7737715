//! The arguments of the calls that only NFSv4.2 makes.

/// What a part of a file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// It may hold anything.
    Data,
    /// It reads as zeros. Every file has one at its end.
    Hole,
}

/// What becomes of an extended attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrChange<'a> {
    /// It gets this value.
    Set(&'a [u8]),
    /// The same, if it does not exist yet.
    Create(&'a [u8]),
    /// The same, if it exists.
    Replace(&'a [u8]),
    /// It goes.
    Remove,
}
