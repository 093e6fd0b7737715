//! The header of a call (RFC 5531 §9).

use super::auth::OpaqueAuth;
use super::{AuthStatus, Credential, Direction, Flavor, RPC_VERSION, Refusal, VersionRange};
use crate::xdr::{Decoder, Encoder, Malformed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Call {
    pub xid: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
    pub credential: Credential,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CallError {
    /// Not a call at all, so there is nobody to answer.
    NotACall,
    /// It is for [`GssCall`](super::gss::GssCall).
    Gss {
        xid: u32,
    },
    Refused {
        xid: u32,
        refusal: Refusal,
    },
}

impl From<Malformed> for CallError {
    fn from(_: Malformed) -> Self {
        Self::NotACall
    }
}

impl Call {
    /// Leaves `input` at the procedure's arguments.
    #[inline]
    pub fn decode(input: &mut Decoder<'_>) -> Result<Self, CallError> {
        let xid = input.get()?;
        if input.get::<Direction>()? != Direction::Call {
            return Err(CallError::NotACall);
        }
        let refuse = |refusal| CallError::Refused { xid, refusal };
        if input.get::<u32>()? != RPC_VERSION {
            return Err(refuse(Refusal::RpcVersion(VersionRange::only(RPC_VERSION))));
        }
        let (program, version, procedure) = (input.get()?, input.get()?, input.get()?);
        let bad = |_| refuse(Refusal::Auth(AuthStatus::BadCredential));
        let auth: OpaqueAuth<'_> = input.get().map_err(bad)?;
        if auth.flavor == Flavor::Gss as u32 {
            return Err(CallError::Gss { xid });
        }
        let credential = Credential::parse(auth).map_err(bad)?;
        input
            .get::<OpaqueAuth<'_>>()
            .map_err(|_| refuse(Refusal::Auth(AuthStatus::BadVerifier)))?;
        Ok(Self { xid, program, version, procedure, credential })
    }

    pub fn encode(&self, out: &mut Encoder) {
        Self::encode_start(self.xid, [self.program, self.version, self.procedure], out);
        self.credential.encode(out);
        out.put(&OpaqueAuth::NONE);
    }

    /// With a `credential` that is encoded already.
    pub fn encode_as(xid: u32, target: [u32; 3], credential: &[u8], out: &mut Encoder) {
        Self::encode_start(xid, target, out);
        out.raw(credential);
        out.put(&OpaqueAuth::NONE);
    }

    fn encode_start(xid: u32, [program, version, procedure]: [u32; 3], out: &mut Encoder) {
        [xid, Direction::Call as u32, RPC_VERSION, program, version, procedure]
            .iter()
            .for_each(|word| out.put(word));
    }
}
