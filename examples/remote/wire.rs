//! What goes over the socket. A frame is its length, the call's number and a body. A request's body is
//! the operation, the caller and the arguments, and a reply's is the result.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use trunkline::backend::{
    Attributes, Changes, Created, Device, DirChange, Error, Kind, ObjectId, Result, SetTime,
    Timestamp, Usage,
};

/// More than the largest READ or WRITE.
const MAX_FRAME_BYTES: usize = 2 << 20;

pub trait Wire: Sized {
    fn put(&self, out: &mut BytesMut);

    /// `None` if the input is malformed.
    fn get(input: &mut Bytes) -> Option<Self>;
}

pub fn put_frame(out: &mut BytesMut, number: u64, body: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    (0u32, number).put(out);
    body(out);
    let len = (out.len() - start - 4) as u32;
    out[start..][..4].copy_from_slice(&len.to_be_bytes());
}

/// Takes the first frame off `input`, once all of it has arrived.
pub fn take_frame(input: &mut BytesMut) -> Result<Option<(u64, Bytes)>> {
    let Some(len) = input.first_chunk().map(|len| u32::from_be_bytes(*len) as usize) else {
        return Ok(None);
    };
    if !(8..=MAX_FRAME_BYTES).contains(&len) {
        return Err(Error::Io);
    }
    Ok((input.len() >= 4 + len).then(|| {
        let mut frame = input.split_to(4 + len).freeze().split_off(4);
        (frame.get_u64(), frame)
    }))
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut BytesMut) {
                out.put_slice(&self.to_be_bytes());
            }

            fn get(input: &mut Bytes) -> Option<Self> {
                let mut bytes = [0; size_of::<Self>()];
                input.try_copy_to_slice(&mut bytes).ok().map(|()| Self::from_be_bytes(bytes))
            }
        }
    )*};
}

macro_rules! tuples {
    ($(($($part:ident $index:tt),*)),*) => {$(
        impl<$($part: Wire),*> Wire for ($($part,)*) {
            fn put(&self, out: &mut BytesMut) {
                $(self.$index.put(out);)*
            }

            fn get(input: &mut Bytes) -> Option<Self> {
                Some(($($part::get(input)?,)*))
            }
        }
    )*};
}

/// A value goes as its place in the list. One that is not listed goes as the first.
macro_rules! choices {
    ($($type:ty: [$($value:expr),*];)*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut BytesMut) {
                out.put_u8([$($value),*].iter().position(|it| it == self).unwrap_or(0) as u8);
            }

            fn get(input: &mut Bytes) -> Option<Self> {
                [$($value),*].get(usize::from(u8::get(input)?)).copied()
            }
        }
    )*};
}

/// The fields go in this order, and are read into a copy of the given value.
macro_rules! structures {
    ($($type:ty = $blank:expr => $($field:ident),*;)*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut BytesMut) {
                $(self.$field.put(out);)*
            }

            fn get(input: &mut Bytes) -> Option<Self> {
                let mut value = $blank;
                let fields = &mut value;
                $(fields.$field = Wire::get(input)?;)*
                Some(value)
            }
        }
    )*};
}

#[derive(Clone, Copy, PartialEq)]
pub enum Op {
    Root,
    Usage,
    Attributes,
    SetAttributes,
    Access,
    Lookup,
    Parent,
    ReadDir,
    ReadLink,
    Create,
    Link,
    Remove,
    Rename,
    Read,
    Write,
    SetSize,
    Sync,
}

/// A directory's entry: its name, its cookie and any details.
pub type Entry = (Bytes, u64, Option<Result<(ObjectId, Attributes)>>);

const NO_CHANGE: DirChange = DirChange { before: 0, after: 0, atomic: false };

numbers!(u8, u32, u64, i64);
tuples!((A 0, B 1), (A 0, B 1, C 2), (A 0, B 1, C 2, D 3));
choices! {
    (): [()];
    bool: [false, true];
    Op: [Op::Root, Op::Usage, Op::Attributes, Op::SetAttributes, Op::Access, Op::Lookup, Op::Parent,
        Op::ReadDir, Op::ReadLink, Op::Create, Op::Link, Op::Remove, Op::Rename, Op::Read, Op::Write,
        Op::SetSize, Op::Sync];
    Kind: [Kind::File, Kind::Directory, Kind::BlockDevice, Kind::CharDevice, Kind::Symlink,
        Kind::Socket, Kind::Fifo];
    Error: [Error::Io, Error::Busy, Error::Stale, Error::NotPermitted, Error::AccessDenied,
        Error::NotFound, Error::Exists, Error::NotDirectory, Error::IsDirectory, Error::Invalid,
        Error::TooLarge, Error::NoSpace, Error::TooManyLinks, Error::NameTooLong, Error::NotEmpty,
        Error::BadCookie, Error::Unsupported];
}
structures! {
    Timestamp = Timestamp::default() => seconds, nanos;
    Device = Device::default() => major, minor;
    Changes = Changes::default() => mode, uid, gid, accessed, modified;
    DirChange = NO_CHANGE => before, after, atomic;
    Created = Created { id: ObjectId::new(&[])?, dir: NO_CHANGE } => id, dir;
    Usage = Usage::default() => total_bytes, free_bytes, available_bytes, total_files, free_files,
        available_files;
    Attributes = Attributes::new(Kind::File, 0) => kind, file_id, change, mode, links, uid, gid, size,
        used_bytes, device, accessed, modified, changed;
}

/// It is read without a copy.
impl Wire for Bytes {
    fn put(&self, out: &mut BytesMut) {
        out.put_u32(self.len() as u32);
        out.put_slice(self);
    }

    fn get(input: &mut Bytes) -> Option<Self> {
        let len = u32::get(input)? as usize;
        (len <= input.len()).then(|| input.split_to(len))
    }
}

impl Wire for ObjectId {
    fn put(&self, out: &mut BytesMut) {
        Bytes::copy_from_slice(self.as_bytes()).put(out);
    }

    fn get(input: &mut Bytes) -> Option<Self> {
        Self::new(&Bytes::get(input)?)
    }
}

impl Wire for SetTime {
    fn put(&self, out: &mut BytesMut) {
        if let Self::To(time) = *self { Some(time) } else { None }.put(out);
    }

    fn get(input: &mut Bytes) -> Option<Self> {
        Some(Option::get(input)?.map_or(Self::Now, Self::To))
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut BytesMut) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn get(input: &mut Bytes) -> Option<Self> {
        if bool::get(input)? { T::get(input).map(Some) } else { Some(None) }
    }
}

impl<T: Wire> Wire for Result<T> {
    fn put(&self, out: &mut BytesMut) {
        self.as_ref().err().copied().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn get(input: &mut Bytes) -> Option<Self> {
        Option::get(input)?.map_or_else(|| T::get(input).map(Ok), |error| Some(Err(error)))
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut BytesMut) {
        out.put_u32(self.len() as u32);
        self.iter().for_each(|value| value.put(out));
    }

    fn get(input: &mut Bytes) -> Option<Self> {
        (0..u32::get(input)?).map(|_| T::get(input)).collect()
    }
}
