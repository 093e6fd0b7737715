//! The calls of an asynchronous back end.

use std::os::fd::AsFd;
use std::rc::Rc;

use bytes::Bytes;

use super::{Call, Listing, ReadBuffer, ReadData, WithAttributes, Written};
use crate::backend::{
    Alarm, Attributes, Changes, Context, Created, DirChange, Durability, Error, Extent, Interest,
    NewObject, Object, ObjectId, OpenAccess, OpenGuard, ReadOutcome, Rights, Usage, Watch,
    XattrChange,
};
#[cfg(doc)]
use crate::backend::{Backend, Properties};

/// A back end as one core uses it. No method, and no call that it returns, may block its thread.
///
/// Each method has the meaning and the rules of the method of [`Backend`] that has its name.
/// [`Error::WouldBlock`] has no use here. The arguments are lent only until the method returns, so a
/// [`Call`] that waits takes copies.
///
/// The server polls each call to its end, even after [`Context::time_limit`]. The one exception is a
/// lookup in a back end that has [`Properties::answers_inline`], which may be dropped unpolled.
pub trait Instance: 'static {
    /// See [`Backend::lookup`].
    fn lookup(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
    ) -> Call<WithAttributes<Object>>;

    /// Lists the entries that follow `cookie`, under the rules of [`Backend::read_dir`]. The server
    /// expects to need `count` of them. It takes more or fewer, but at least one before the end.
    fn read_dir(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        cookie: u64,
        details: bool,
        count: usize,
    ) -> Call<Listing>;

    /// See [`Backend::create`].
    fn create(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Call<WithAttributes<Created>>;

    /// Reads as many bytes as `buffer` has, under the rules of [`Backend::read`].
    fn read(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        buffer: ReadBuffer,
    ) -> Call<ReadData>;

    /// See [`Backend::write`]. If the client wants the data to be `stable`, the back end may see to that
    /// at once and say so, or else the server calls [`Self::sync`] next. If it tries and fails, it must
    /// count that in [`AsyncBackend::write_losses`](super::AsyncBackend::write_losses).
    fn write(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        data: Bytes,
        stable: Option<Durability>,
    ) -> Call<WithAttributes<Written>>;

    /// See [`Backend::sync`].
    fn sync(
        self: Rc<Self>,
        cx: &Context<'_>,
        object: &ObjectId,
        durability: Durability,
    ) -> Call<()>;

    /// See [`Backend::usage_at`].
    fn usage_at(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId) -> Call<Usage>;

    /// See [`Backend::attributes`].
    fn attributes(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId) -> Call<Attributes>;

    /// See [`Backend::set_attributes`].
    fn set_attributes(
        self: Rc<Self>,
        cx: &Context<'_>,
        object: &ObjectId,
        changes: &Changes,
    ) -> Call<()>;

    /// See [`Backend::access`].
    fn access(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId, wanted: Rights) -> Call<Rights>;

    /// See [`Backend::parent`].
    fn parent(self: Rc<Self>, cx: &Context<'_>, dir: &ObjectId) -> Call<ObjectId>;

    /// See [`Backend::read_link`].
    fn read_link(self: Rc<Self>, cx: &Context<'_>, link: &ObjectId) -> Call<Vec<u8>>;

    /// See [`Backend::link`].
    fn link(
        self: Rc<Self>,
        cx: &Context<'_>,
        object: &ObjectId,
        dir: &ObjectId,
        name: &[u8],
    ) -> Call<DirChange>;

    /// See [`Backend::remove`].
    fn remove(self: Rc<Self>, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Call<DirChange>;

    /// See [`Backend::rename`].
    fn rename(
        self: Rc<Self>,
        cx: &Context<'_>,
        from_dir: &ObjectId,
        from_name: &[u8],
        to_dir: &ObjectId,
        to_name: &[u8],
    ) -> Call<(DirChange, DirChange)>;

    /// See [`Backend::set_size`].
    fn set_size(self: Rc<Self>, cx: &Context<'_>, file: &ObjectId, size: u64) -> Call<()>;

    /// See [`Backend::keep_open`].
    fn keep_open(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        access: OpenAccess,
    ) -> Call<OpenGuard> {
        let _ = (cx, file, access);
        Call::ready(Ok(OpenGuard::new(())))
    }

    /// See [`Backend::seek`].
    fn seek(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        sought: Extent,
    ) -> Call<Option<u64>> {
        let _ = (cx, file, offset, sought);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::allocate`].
    fn allocate(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        len: u64,
    ) -> Call<()> {
        let _ = (cx, file, offset, len);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::deallocate`].
    fn deallocate(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        len: u64,
    ) -> Call<()> {
        let _ = (cx, file, offset, len);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::copy`].
    fn copy(
        self: Rc<Self>,
        cx: &Context<'_>,
        from: (&ObjectId, u64),
        to: (&ObjectId, u64),
        len: u64,
    ) -> Call<u64> {
        let _ = (cx, from, to, len);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::clone_range`].
    fn clone_range(
        self: Rc<Self>,
        cx: &Context<'_>,
        from: (&ObjectId, u64),
        to: (&ObjectId, u64),
        len: u64,
    ) -> Call<()> {
        let _ = (cx, from, to, len);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::xattr`].
    fn xattr(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId, name: &[u8]) -> Call<Vec<u8>> {
        let _ = (cx, object, name);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::xattr_names`].
    fn xattr_names(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId) -> Call<Vec<Vec<u8>>> {
        let _ = (cx, object);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::change_xattr`].
    fn change_xattr(
        self: Rc<Self>,
        cx: &Context<'_>,
        object: &ObjectId,
        name: &[u8],
        change: XattrChange<'_>,
    ) -> Call<()> {
        let _ = (cx, object, name, change);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::has_default_acl`].
    fn has_default_acl(self: Rc<Self>, cx: &Context<'_>, dir: &ObjectId) -> Call<bool> {
        let _ = (cx, dir);
        Call::ready(Ok(false))
    }

    /// See [`Backend::flush`].
    fn flush(self: Rc<Self>, cx: &Context<'_>) -> Call<()> {
        let _ = cx;
        Call::ready(Ok(()))
    }

    /// See [`Backend::watch`].
    fn watch(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        interest: Interest,
        alarm: &Alarm,
    ) -> Call<Watch> {
        let _ = (cx, file, interest, alarm);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::path`].
    fn path(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId) -> Call<Vec<u8>> {
        let _ = (cx, object);
        Call::ready(Err(Error::Unsupported))
    }

    /// See [`Backend::splice`]. The call must drop `pipe` by the time that it is ready.
    fn splice(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        len: usize,
        pipe: Rc<dyn AsFd>,
    ) -> Call<ReadOutcome> {
        let _ = (cx, file, offset, len, pipe);
        Call::ready(Err(Error::Unsupported))
    }
}
