//! Owners as text (RFC 7530 §5.9). Under Kerberos they are `name@domain`. Under AUTH_SYS they go out
//! as numbers, and may come in as numbers or as names in any domain.

use super::gss::Proof;
use super::storage::Storage;
use crate::backend::{self, Attributes, Error};
use crate::kerberos::accounts::Kind;
use crate::namespace::Rule;
use crate::proto::Status;
use crate::runtime::Pace;
use crate::state::Millis;
use crate::xdr::Encoder;

/// `LOGIN_NAME_MAX`.
const MAX_NAME_BYTES: usize = 256;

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

/// The two parts of `name@domain`. The name may have an `@` of its own, as in Active Directory.
fn split(text: &[u8]) -> Option<(&str, &str)> {
    let (name, domain) = str::from_utf8(text).ok()?.rsplit_once('@')?;
    ((1..=MAX_NAME_BYTES).contains(&name.len()) && !domain.is_empty()).then_some((name, domain))
}

/// The name service is asked on a helper thread.
pub(super) async fn parse(
    storage: Storage<'_>,
    kind: Kind,
    text: Option<&[u8]>,
) -> Result<Option<u32>, Status> {
    let Some(text) = text else { return Ok(None) };
    let (proof, parts) = (storage.sender().proof, split(text));
    if proof.is_none() && parts.is_none() {
        return number(text).map(Some);
    }
    let find = || match parts {
        // A caller under AUTH_SYS could give any number, so a domain would keep nobody out.
        Some((_, domain))
            if proof.is_some_and(|it| !it.user.domain.eq_ignore_ascii_case(domain)) =>
        {
            Err(Status::BadOwner)
        }
        Some((name, _)) => {
            let id = kind.id_of(name).map_err(|_| Status::Delay)?;
            id.filter(|&id| id != u32::MAX).ok_or(Status::BadOwner)
        }
        // Under Kerberos, a number is no way around the name that it has.
        None => match number(text)? {
            id if text != b"nobody" && kind.name_of(id).is_ok_and(|name| name.is_some()) => {
                Err(Status::BadOwner)
            }
            id => Ok(id),
        },
    };
    Box::pin(storage.core().offload(Pace::Long, find)).await.map(Some)
}
