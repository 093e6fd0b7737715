//! Owners as text (RFC 7530 §5.9): numbers under AUTH_SYS, where there is no domain to match, and
//! `name@domain` under Kerberos.

use super::gss::Proof;
use super::storage::Storage;
use crate::backend::{self, Attributes, Error};
use crate::kerberos::accounts::Kind;
use crate::namespace::Rule;
use crate::proto::Status;
use crate::runtime::Pace;
use crate::state::Millis;
use crate::xdr::Encoder;

/// An id that has no name is a number in any case.
#[inline]
pub(super) fn encode(out: &mut Encoder, proof: Option<&Proof<'_>>, key: (Kind, u32)) {
    match proof.and_then(|proof| Some((proof.names.get(key)?, &proof.user.domain))) {
        Some((name, domain)) => out.opaque(format!("{name}@{domain}").as_bytes()),
        None => out.opaque(itoa::Buffer::new().format(key.1).as_bytes()),
    }
}

/// Makes the names known that [`encode`] will need for an object.
pub(super) fn learn(
    proof: &Proof<'_>,
    object: &Attributes,
    now: Millis,
    may_block: bool,
) -> backend::Result<()> {
    for key in [(Kind::User, object.uid), (Kind::Group, object.gid)] {
        match proof.names.is_fresh(key, now) {
            true => {}
            false if may_block => proof.names.learn(key, now),
            false => return Err(Error::WouldBlock),
        }
    }
    Ok(())
}

/// A decimal number with no leading zeros, or `nobody`.
fn number(text: &[u8]) -> Result<u32, Status> {
    match text {
        [] => Err(Status::Inval),
        b"nobody" => Ok(Rule::NOBODY),
        b"0" | [b'1'..=b'9', ..] => {
            let id = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
            id.filter(|&id| id != u32::MAX).ok_or(Status::BadOwner)
        }
        _ => Err(Status::BadOwner),
    }
}

pub(super) async fn parse(
    storage: Storage<'_>,
    kind: Kind,
    text: Option<&[u8]>,
) -> Result<Option<u32>, Status> {
    let (Some(proof), Some(text)) = (storage.sender.proof, text) else {
        return text.map(number).transpose();
    };
    let find = || match str::from_utf8(text).ok().and_then(|text| text.rsplit_once('@')) {
        Some((name, domain)) if domain.eq_ignore_ascii_case(&proof.user.domain) => {
            kind.id_of(name).map_err(|_| Status::Delay)?.ok_or(Status::BadOwner)
        }
        Some(_) => Err(Status::BadOwner),
        // A number is no way around the name that it has.
        None => match number(text)? {
            id if text != b"nobody" && kind.name_of(id).is_ok_and(|name| name.is_some()) => {
                Err(Status::BadOwner)
            }
            id => Ok(id),
        },
    };
    Box::pin(storage.core.offload(Pace::Long, find)).await.map(Some)
}
