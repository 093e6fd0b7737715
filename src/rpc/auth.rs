//! Credentials: AUTH_NONE and AUTH_SYS (RFC 5531 §10.1 and Appendix A).

use crate::xdr::{Bounded, Decoder, Encoder, Malformed, xdr_enum, xdr_struct};

const MAX_MACHINE_NAME_BYTES: usize = 255;

xdr_enum! {
    pub(crate) enum Flavor {
        None = 0,
        Sys = 1,
        Gss = 6,
    }
}

xdr_struct! {
    /// A credential or verifier whose body has not been looked at.
    struct OpaqueAuth<'a> {
        flavor: u32,
        body: Bounded<'a, 400>,
    }
}

impl OpaqueAuth<'_> {
    pub const NONE: Self = Self { flavor: Flavor::None as u32, body: Bounded(&[]) };
}

/// The ids that an AUTH_SYS caller claims. The stamp and machine name mean nothing to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AuthSys {
    pub uid: u32,
    pub gid: u32,
    group_count: usize,
    groups: [u32; Self::MAX_GROUPS],
}

impl AuthSys {
    pub const MAX_GROUPS: usize = 16;

    /// Groups beyond [`Self::MAX_GROUPS`] are left out.
    pub fn new(uid: u32, gid: u32, groups: impl IntoIterator<Item = u32>) -> Self {
        let mut ids = Self { uid, gid, group_count: 0, groups: [0; Self::MAX_GROUPS] };
        for (slot, group) in ids.groups.iter_mut().zip(groups) {
            *slot = group;
            ids.group_count += 1;
        }
        ids
    }

    pub fn groups(&self) -> &[u32] {
        &self.groups[..self.group_count]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Credential {
    None,
    Sys(AuthSys),
}

impl Credential {
    /// Fails for any flavor but these two.
    #[inline]
    pub(super) fn parse(auth: OpaqueAuth<'_>) -> Result<Self, Malformed> {
        match Flavor::from_wire(auth.flavor).ok_or(Malformed)? {
            Flavor::None => Ok(Self::None),
            Flavor::Gss => Err(Malformed),
            Flavor::Sys => {
                let mut body = Decoder::new(auth.body.0);
                let _stamp: u32 = body.get()?;
                body.opaque(MAX_MACHINE_NAME_BYTES)?;
                let (uid, gid, groups) = (body.get()?, body.get()?, body.words()?);
                if groups.len() > AuthSys::MAX_GROUPS {
                    return Err(Malformed);
                }
                Ok(Self::Sys(AuthSys::new(uid, gid, groups)))
            }
        }
    }

    pub(super) fn encode(&self, out: &mut Encoder) {
        let Self::Sys(ids) = self else { return out.put(&OpaqueAuth::NONE) };
        out.put(&Flavor::Sys);
        out.nested(|body| {
            body.put(&0u32);
            body.opaque(b"trunkline");
            let fixed = [ids.uid, ids.gid, ids.group_count as u32];
            fixed.iter().chain(ids.groups()).for_each(|word| body.put(word));
        });
    }
}
