//! The back end: each of its calls is one message to the storage.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use trunkline::backend::asynchronous::{
    AsyncBackend, Call, Core, Instance, Listing, ReadBuffer, ReadData, WithAttributes, Written,
};
use trunkline::backend::{
    self, Attributes, Changes, Context, Created, Device, DirChange, DirEntry, Durability,
    NewObject, Object, ObjectId, Properties, Rights, Usage,
};

use crate::link::Link;
use crate::wire::{Entry, Op, Wire, put_frame, take_frame};

pub struct Remote {
    socket: PathBuf,
    root: ObjectId,
}

impl Remote {
    /// Asks the storage at `socket` for its root.
    pub fn open(socket: &Path) -> io::Result<Self> {
        let (mut stream, mut frame, mut reply) =
            (UnixStream::connect(socket)?, BytesMut::new(), Vec::new());
        put_frame(&mut frame, 0, |out| (Op::Root, 0u32, 0u32, Vec::<u32>::new()).put(out));
        stream.write_all(&frame)?;
        stream.shutdown(std::net::Shutdown::Write)?;
        stream.read_to_end(&mut reply)?;
        let frame = take_frame(&mut reply[..].into()).ok().flatten();
        let root = frame.and_then(|(_, mut body)| backend::Result::get(&mut body)?.ok());
        Ok(Self { socket: socket.into(), root: root.ok_or(io::ErrorKind::InvalidData)? })
    }
}

impl AsyncBackend for Remote {
    fn root(&self) -> ObjectId {
        self.root
    }

    fn properties(&self) -> Properties {
        Properties::default()
    }

    fn instance(self: Arc<Self>, core: Core) -> Rc<dyn Instance> {
        Rc::new(OnCore(Link::connect(core, self.socket.clone())))
    }
}

struct OnCore(Rc<Link>);

impl Drop for OnCore {
    fn drop(&mut self) {
        self.0.close();
    }
}

fn owned(name: &[u8]) -> Bytes {
    Bytes::copy_from_slice(name)
}

impl Instance for OnCore {
    fn lookup(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
    ) -> Call<WithAttributes<Object>> {
        let reply = self.0.call((Op::Lookup, cx.caller), (*dir, owned(name)));
        Call::pending(async {
            let (id, kind, attributes) = reply.await?;
            Ok(WithAttributes { value: Object { id, kind }, attributes })
        })
    }

    fn read_dir(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        cookie: u64,
        details: bool,
        count: usize,
    ) -> Call<Listing> {
        let reply = self.0.call((Op::ReadDir, cx.caller), (*dir, cookie, details, count as u32));
        Call::pending(async {
            let (entries, at_end): (Vec<Entry>, bool) = reply.await?;
            let mut listing = Listing::default();
            listing.at_end = at_end;
            for (name, cookie, details) in &entries {
                let details = details.as_ref().map(|details| match details {
                    Ok((id, attributes)) => Ok((id, attributes)),
                    Err(error) => Err(*error),
                });
                listing.push(DirEntry { name, cookie: *cookie, details });
            }
            Ok(listing)
        })
    }

    fn create(
        self: Rc<Self>,
        cx: &Context<'_>,
        dir: &ObjectId,
        name: &[u8],
        new: NewObject<'_>,
        initial: &Changes,
    ) -> Call<WithAttributes<Created>> {
        let (text, device) = match new {
            NewObject::Symlink(text) => (owned(text), Device::default()),
            NewObject::BlockDevice(device) | NewObject::CharDevice(device) => {
                (Bytes::new(), device)
            }
            _ => Default::default(),
        };
        let arguments = (*dir, owned(name), (new.kind(), text, device), *initial);
        let reply = self.0.call((Op::Create, cx.caller), arguments);
        Call::pending(async {
            reply.await.map(|(value, attributes)| WithAttributes { value, attributes })
        })
    }

    fn read(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        buffer: ReadBuffer,
    ) -> Call<ReadData> {
        let reply = self.0.call((Op::Read, cx.caller), (*file, offset, buffer.len() as u32));
        // The data goes to the client from where it has arrived.
        Call::pending(async { reply.await.map(|(data, at_end)| buffer.replaced_by(data, at_end)) })
    }

    fn write(
        self: Rc<Self>,
        cx: &Context<'_>,
        file: &ObjectId,
        offset: u64,
        data: Bytes,
        stable: Option<Durability>,
    ) -> Call<WithAttributes<Written>> {
        let reply = self.0.call((Op::Write, cx.caller), (*file, offset, data, stable.is_some()));
        Call::pending(async move {
            let (len, is_stable, attributes): (u32, bool, _) = reply.await?;
            let value = Written { len: len as usize, stable: stable.filter(|_| is_stable) };
            Ok(WithAttributes { value, attributes })
        })
    }

    fn access(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId, wanted: Rights) -> Call<Rights> {
        let reply = self.0.call((Op::Access, cx.caller), (*object, wanted.bits()));
        Call::pending(async { reply.await.map(Rights::from_bits_truncate) })
    }

    fn sync(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId, _: Durability) -> Call<()> {
        Call::pending(self.0.call((Op::Sync, cx.caller), *object))
    }

    fn usage_at(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId) -> Call<Usage> {
        Call::pending(self.0.call((Op::Usage, cx.caller), *object))
    }

    fn attributes(self: Rc<Self>, cx: &Context<'_>, object: &ObjectId) -> Call<Attributes> {
        Call::pending(self.0.call((Op::Attributes, cx.caller), *object))
    }

    fn set_attributes(
        self: Rc<Self>,
        cx: &Context<'_>,
        object: &ObjectId,
        changes: &Changes,
    ) -> Call<()> {
        Call::pending(self.0.call((Op::SetAttributes, cx.caller), (*object, *changes)))
    }

    fn parent(self: Rc<Self>, cx: &Context<'_>, dir: &ObjectId) -> Call<ObjectId> {
        Call::pending(self.0.call((Op::Parent, cx.caller), *dir))
    }

    fn read_link(self: Rc<Self>, cx: &Context<'_>, link: &ObjectId) -> Call<Vec<u8>> {
        Call::pending(self.0.call((Op::ReadLink, cx.caller), *link))
    }

    fn link(
        self: Rc<Self>,
        cx: &Context<'_>,
        object: &ObjectId,
        dir: &ObjectId,
        name: &[u8],
    ) -> Call<DirChange> {
        Call::pending(self.0.call((Op::Link, cx.caller), (*object, *dir, owned(name))))
    }

    fn remove(self: Rc<Self>, cx: &Context<'_>, dir: &ObjectId, name: &[u8]) -> Call<DirChange> {
        Call::pending(self.0.call((Op::Remove, cx.caller), (*dir, owned(name))))
    }

    fn rename(
        self: Rc<Self>,
        cx: &Context<'_>,
        from_dir: &ObjectId,
        from_name: &[u8],
        to_dir: &ObjectId,
        to_name: &[u8],
    ) -> Call<(DirChange, DirChange)> {
        Call::pending(
            self.0.call(
                (Op::Rename, cx.caller),
                (*from_dir, owned(from_name), *to_dir, owned(to_name)),
            ),
        )
    }

    fn set_size(self: Rc<Self>, cx: &Context<'_>, file: &ObjectId, size: u64) -> Call<()> {
        Call::pending(self.0.call((Op::SetSize, cx.caller), (*file, size)))
    }
}
