//! READDIR (RFC 7530 §16.24).

use super::MAX_IO_BYTES;
use super::attributes::{LOCATIONS, Query, READ_ERROR};
use super::context::Compound;
use super::storage::status_of;
use crate::backend::{DirEntry, Error, Object};
use crate::namespace::{Miss, Node, PlaceId};
use crate::proto::{Attr, Bitmap, Fattr, ReadDirArgs, Status, Verifier};
use crate::xdr::Encoder;

/// Cookies never go stale, so there is one verifier for good.
const VERIFIER: Verifier = [0; 8];
/// The end of the list, and the eof flag.
const TRAILER_BYTES: usize = 8;
/// The most entries that one call into the back end asks for.
const MAX_BATCH: usize = 512;

/// `dircount` is a hint, and is not taken.
pub(super) async fn read_dir(cx: &mut Compound<'_>, args: &ReadDirArgs) -> Result<(), Status> {
    let dir = cx.current_dir()?;
    let query = Query::prepare(cx, &dir, args.attributes).await?;
    match args.cookie {
        1 | 2 => return Err(Status::BadCookie),
        3.. if args.verifier != VERIFIER => return Err(Status::NotSame),
        _ => {}
    }
    let max_bytes = (args.max_count as usize).min(MAX_IO_BYTES);
    let full = if max_bytes > cx.room_bytes() { Status::Resource } else { Status::TooSmall };
    let start = cx.reply.head.len();
    let limit = start + max_bytes.min(cx.room_bytes());
    cx.put(&VERIFIER);
    let first_entry = cx.reply.head.len();
    let listed = match dir.is_pseudo() {
        true => Box::pin(list_places(cx, &dir, args, limit)).await,
        false => list_entries(cx, &dir, &query, args.cookie, limit).await,
    };
    let out = &mut cx.reply.head;
    let outcome = listed.and_then(|eof| {
        let progress = eof || out.len() > first_entry;
        out.put(&false);
        out.put(&eof);
        if progress && out.len() <= limit { Ok(()) } else { Err(full) }
    });
    outcome.inspect_err(|_| out.truncate(start))
}

/// Encodes entries while the reply stays within `limit`. Returns whether that was all of them.
async fn list_entries<'c>(
    cx: &mut Compound<'c>,
    dir: &Node<'c>,
    query: &Query<'_>,
    mut cookie: u64,
    limit: usize,
) -> Result<bool, Status> {
    let (storage, details) = (cx.storage(dir), !query.mask.is_empty());
    let mut entry_bytes = likely_entry_bytes(query.mask);
    loop {
        let start = cx.reply.head.len();
        let count = (limit.saturating_sub(start) / entry_bytes + 1).min(MAX_BATCH);
        let listing = storage
            .query(&dir.id, |backend, cx| backend.read_dir(cx, &dir.id, cookie, details, count))
            .await?;
        for entry in listing.entries() {
            if let Some(Ok((_, object))) = entry.details
                && !query.knows_owners(object)
            {
                query.learn_owners(cx, object).await;
            }
            let (before, out) = (cx.reply.head.len(), &mut cx.reply.head);
            encode_entry(out, dir, query, entry).map_err(status_of)?;
            if out.len() + TRAILER_BYTES > limit {
                out.truncate(before);
                return Ok(false);
            }
        }
        if listing.at_end {
            return Ok(true);
        }
        let last = listing.entries().next_back().map(|last| last.cookie);
        cookie = last.filter(|&last| last != cookie).ok_or(Status::Io)?;
        entry_bytes = entry_bytes.max((cx.reply.head.len() - start) / listing.entries().len());
    }
}

/// A little below what an entry takes as a rule, so that one call into the back end fills the reply.
fn likely_entry_bytes(mask: Bitmap) -> usize {
    let handle_bytes = if mask.intersects(Bitmap::of(&[Attr::FileHandle])) { 52 } else { 0 };
    32 + 8 * mask.iter().count() + handle_bytes
}

/// The same for a directory of the pseudo file system.
async fn list_places<'c>(
    cx: &mut Compound<'c>,
    dir: &Node<'c>,
    args: &ReadDirArgs,
    limit: usize,
) -> Result<bool, Status> {
    let (visitor, dir) = (cx.visitor(), dir.place().ok_or(Status::ServerFault)?);
    for (place, name) in cx.namespace().list(dir, args.cookie, &visitor) {
        let mut entry = Encoder::default();
        begin_entry(&mut entry, place.0, name);
        match describe_place(cx, place, args.attributes, &mut entry).await {
            Ok(()) => {}
            Err(status) if args.attributes.intersects(READ_ERROR) => put_error(&mut entry, status),
            Err(status) => return Err(status),
        }
        if cx.reply.head.len() + entry.len() + TRAILER_BYTES > limit {
            return Ok(false);
        }
        cx.reply.head.raw(entry.as_bytes());
    }
    Ok(true)
}

/// RFC 7530 §8.3.2 for the top of an absent file system.
async fn describe_place(
    cx: &Compound<'_>,
    place: PlaceId,
    wanted: Bitmap,
    out: &mut Encoder,
) -> Result<(), Status> {
    let node = match cx.namespace().enter(place, &cx.visitor()) {
        Ok(node) => node,
        Err(Miss::Status(status)) => return Err(status),
        Err(Miss::Denied(..)) => {
            put_other_flavor(out, place, wanted);
            return Ok(());
        }
    };
    if node.is_absent && !wanted.intersects(LOCATIONS) && !wanted.intersects(READ_ERROR) {
        return Err(Status::Moved);
    }
    let query = Query::prepare(cx, &node, wanted).await?;
    query.encode(out, &node, &query.fetch(cx, &node).await?);
    Ok(())
}

/// An export that takes another flavor is listed all the same (RFC 7530 §7.8), with what its parent
/// knows of it. §13.2 does not allow READDIR itself NFS4ERR_WRONGSEC.
fn put_other_flavor(out: &mut Encoder, PlaceId(file_id): PlaceId, wanted: Bitmap) {
    const MOUNTED_ON: Bitmap = Bitmap::of(&[Attr::MountedOnFileId]);
    out.put(&(wanted & Bitmap::of(&[Attr::RdattrError, Attr::MountedOnFileId])));
    out.nested(|out| {
        if wanted.intersects(READ_ERROR) {
            out.put(&Status::WrongSec);
        }
        if wanted.intersects(MOUNTED_ON) {
            out.put(&file_id);
        }
    });
}

fn begin_entry(out: &mut Encoder, cookie: u64, name: &[u8]) {
    out.put(&true);
    out.put(&cookie);
    out.opaque(name);
}

fn put_error(out: &mut Encoder, status: Status) {
    out.put(&Fattr { mask: READ_ERROR, values: &(status as u32).to_be_bytes() });
}

fn encode_entry(
    out: &mut Encoder,
    dir: &Node<'_>,
    query: &Query<'_>,
    entry: DirEntry<'_>,
) -> Result<(), Error> {
    match entry.details {
        // It was removed while the directory was being read.
        Some(Err(Error::NotFound | Error::Stale)) => return Ok(()),
        Some(Err(error)) if !query.mask.intersects(READ_ERROR) => {
            return Err(error);
        }
        None if !query.mask.is_empty() => return Err(Error::Io),
        _ => {}
    }
    begin_entry(out, entry.cookie, entry.name);
    match entry.details {
        Some(Ok((&id, attributes))) => {
            query.encode(out, &dir.beside(Object { id, kind: attributes.kind }), attributes)
        }
        Some(Err(error)) => put_error(out, status_of(error)),
        None => out.put(&Fattr { mask: query.mask, values: &[] }),
    }
    Ok(())
}
