//! READDIR (RFC 7530 §16.24).

use std::ops::ControlFlow;

use super::MAX_IO_BYTES;
use super::attributes::{Query, READ_ERROR};
use super::context::Compound;
use super::storage::status_of;
use crate::backend::{DirEntry, Error, Object};
use crate::namespace::Node;
use crate::proto::{Fattr, ReadDirArgs, Status, Verifier};
use crate::runtime::Pace;
use crate::xdr::Encoder;

/// Cookies never go stale, so there is one verifier for good.
const VERIFIER: Verifier = [0; 8];
/// The end of the list, and the eof flag.
const TRAILER_BYTES: usize = 8;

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
    let storage = cx.storage(&dir);
    let out = &mut cx.reply.head;
    out.put(&VERIFIER);
    let first_entry = out.len();
    let listed = storage.call(Pace::Brief, |backend, cx| {
        out.truncate(first_entry);
        let mut failure = None;
        let eof =
            backend.read_dir(cx, &dir.id, args.cookie, !query.mask.is_empty(), &mut |entry| {
                let before = out.len();
                failure = encode_entry(out, &dir, &query, entry).err();
                if failure.is_none() && out.len() + TRAILER_BYTES <= limit {
                    return ControlFlow::Continue(());
                }
                out.truncate(before);
                ControlFlow::Break(())
            })?;
        failure.map_or(Ok(eof), Err)
    });
    let outcome = listed.await.and_then(|eof| {
        let progress = eof || out.len() > first_entry;
        out.put(&false);
        out.put(&eof);
        if progress && out.len() <= limit { Ok(()) } else { Err(full) }
    });
    outcome.inspect_err(|_| out.truncate(start))
}

fn encode_entry(
    out: &mut Encoder,
    dir: &Node<'_>,
    query: &Query,
    entry: DirEntry<'_>,
) -> Result<(), Error> {
    match entry.details {
        // It was removed while the directory was being read.
        Some(Err(Error::NotFound | Error::Stale)) => return Ok(()),
        Some(Err(error)) if error == Error::WouldBlock || !query.mask.intersects(READ_ERROR) => {
            return Err(error);
        }
        None if !query.mask.is_empty() => return Err(Error::Io),
        _ => {}
    }
    out.put(&true);
    out.put(&entry.cookie);
    out.opaque(entry.name);
    match entry.details {
        Some(Ok((&id, attributes))) => {
            query.encode(out, &dir.beside(Object { id, kind: attributes.kind }), attributes)
        }
        Some(Err(error)) => {
            out.put(&Fattr { mask: READ_ERROR, values: &(status_of(error) as u32).to_be_bytes() })
        }
        None => out.put(&Fattr { mask: query.mask, values: &[] }),
    }
    Ok(())
}
