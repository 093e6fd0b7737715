//! Copies of a call's arguments, for another thread to make the call with.

use crate::backend::{
    Alarm, Changes, Durability, Extent, Interest, NewObject, ObjectId, OpenAccess, Rights,
    XattrChange,
};

pub(super) trait Argument: Copy {
    type Kept: Lend;

    fn keep(self) -> Self::Kept;
}

pub(super) trait Lend: Send + 'static {
    type Lent<'a>;

    /// The argument that it was made from.
    fn lend(&self) -> Self::Lent<'_>;
}

macro_rules! by_value {
    ($($type:ty),*) => {$(
        impl Argument for $type {
            type Kept = Self;

            fn keep(self) -> Self {
                self
            }
        }

        impl Lend for $type {
            type Lent<'a> = Self;

            fn lend(&self) -> Self {
                *self
            }
        }
    )*};
}

macro_rules! by_reference {
    ($($type:ty => $kept:ty),*) => {$(
        impl Argument for &$type {
            type Kept = $kept;

            fn keep(self) -> $kept {
                self.to_owned()
            }
        }

        impl Lend for $kept {
            type Lent<'a> = &'a $type;

            fn lend(&self) -> &$type {
                self
            }
        }
    )*};
}

by_value!(bool, u64, usize, Durability, Extent, Interest, OpenAccess, Rights);
by_reference!(ObjectId => ObjectId, Changes => Changes, Alarm => Alarm, [u8] => Vec<u8>);

impl Argument for (&ObjectId, u64) {
    type Kept = (ObjectId, u64);

    fn keep(self) -> Self::Kept {
        (*self.0, self.1)
    }
}

impl Lend for (ObjectId, u64) {
    type Lent<'a> = (&'a ObjectId, u64);

    fn lend(&self) -> Self::Lent<'_> {
        (&self.0, self.1)
    }
}

/// The value without its bytes, and those.
pub(super) struct Split<T>(T, Vec<u8>);

impl Argument for NewObject<'_> {
    type Kept = Split<NewObject<'static>>;

    fn keep(self) -> Self::Kept {
        let without_text = match self {
            Self::Symlink(text) => return Split(NewObject::Symlink(b""), text.into()),
            Self::File => NewObject::File,
            Self::Directory => NewObject::Directory,
            Self::BlockDevice(device) => NewObject::BlockDevice(device),
            Self::CharDevice(device) => NewObject::CharDevice(device),
            Self::Socket => NewObject::Socket,
            Self::Fifo => NewObject::Fifo,
        };
        Split(without_text, Vec::new())
    }
}

impl Lend for Split<NewObject<'static>> {
    type Lent<'a> = NewObject<'a>;

    fn lend(&self) -> NewObject<'_> {
        if let NewObject::Symlink(_) = self.0 { NewObject::Symlink(&self.1) } else { self.0 }
    }
}

impl Argument for XattrChange<'_> {
    type Kept = Split<XattrChange<'static>>;

    fn keep(self) -> Self::Kept {
        match self {
            Self::Set(value) => Split(XattrChange::Set(b""), value.into()),
            Self::Create(value) => Split(XattrChange::Create(b""), value.into()),
            Self::Replace(value) => Split(XattrChange::Replace(b""), value.into()),
            Self::Remove => Split(XattrChange::Remove, Vec::new()),
        }
    }
}

impl Lend for Split<XattrChange<'static>> {
    type Lent<'a> = XattrChange<'a>;

    fn lend(&self) -> XattrChange<'_> {
        match self.0 {
            XattrChange::Set(_) => XattrChange::Set(&self.1),
            XattrChange::Create(_) => XattrChange::Create(&self.1),
            XattrChange::Replace(_) => XattrChange::Replace(&self.1),
            XattrChange::Remove => XattrChange::Remove,
        }
    }
}
