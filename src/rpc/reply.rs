//! The header of a reply (RFC 5531 §9).

use super::Direction;
use super::auth::OpaqueAuth;
use crate::xdr::{Decoder, Encoder, Malformed, Xdr, xdr_enum, xdr_struct};

const ACCEPTED: u32 = 0;
const DENIED: u32 = 1;

const SUCCESS: u32 = 0;
const PROG_UNAVAIL: u32 = 1;
const PROG_MISMATCH: u32 = 2;
const PROC_UNAVAIL: u32 = 3;
const GARBAGE_ARGS: u32 = 4;
const SYSTEM_ERR: u32 = 5;

const RPC_MISMATCH: u32 = 0;
const AUTH_ERROR: u32 = 1;

xdr_enum! {
    pub(crate) enum AuthStatus {
        BadCredential = 1,
        RejectedCredential = 2,
        BadVerifier = 3,
        RejectedVerifier = 4,
        TooWeak = 5,
        InvalidResponse = 6,
        Failed = 7,
        GssCredentialProblem = 13,
        GssContextProblem = 14,
    }
}

xdr_struct! {
    struct VersionRange {
        low: u32,
        high: u32,
    }
}

impl VersionRange {
    pub const fn only(version: u32) -> Self {
        Self { low: version, high: version }
    }
}

/// Why a call was not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    RpcVersion(VersionRange),
    Auth(AuthStatus),
    Program,
    ProgramVersion(VersionRange),
    Procedure,
    GarbageArguments,
    SystemError,
}

/// If `outcome` is `Ok`, the procedure's results follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reply {
    pub xid: u32,
    pub outcome: Result<(), Refusal>,
}

impl Xdr<'_> for Reply {
    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        let xid = input.get()?;
        if input.get::<Direction>()? != Direction::Reply {
            return Err(Malformed);
        }
        let stage: u32 = input.get()?;
        if stage == ACCEPTED {
            input.get::<OpaqueAuth<'_>>()?;
        }
        let outcome = match (stage, input.get()?) {
            (ACCEPTED, SUCCESS) => Ok(()),
            (ACCEPTED, PROG_UNAVAIL) => Err(Refusal::Program),
            (ACCEPTED, PROG_MISMATCH) => Err(Refusal::ProgramVersion(input.get()?)),
            (ACCEPTED, PROC_UNAVAIL) => Err(Refusal::Procedure),
            (ACCEPTED, GARBAGE_ARGS) => Err(Refusal::GarbageArguments),
            (ACCEPTED, SYSTEM_ERR) => Err(Refusal::SystemError),
            (DENIED, RPC_MISMATCH) => Err(Refusal::RpcVersion(input.get()?)),
            (DENIED, AUTH_ERROR) => Err(Refusal::Auth(input.get()?)),
            _ => return Err(Malformed),
        };
        Ok(Self { xid, outcome })
    }

    #[inline]
    fn encode(&self, out: &mut Encoder) {
        let (stage, status) = match self.outcome {
            Ok(()) => (ACCEPTED, SUCCESS),
            Err(Refusal::Program) => (ACCEPTED, PROG_UNAVAIL),
            Err(Refusal::ProgramVersion(_)) => (ACCEPTED, PROG_MISMATCH),
            Err(Refusal::Procedure) => (ACCEPTED, PROC_UNAVAIL),
            Err(Refusal::GarbageArguments) => (ACCEPTED, GARBAGE_ARGS),
            Err(Refusal::SystemError) => (ACCEPTED, SYSTEM_ERR),
            Err(Refusal::RpcVersion(_)) => (DENIED, RPC_MISMATCH),
            Err(Refusal::Auth(_)) => (DENIED, AUTH_ERROR),
        };
        out.put(&self.xid);
        out.put(&Direction::Reply);
        out.put(&stage);
        if stage == ACCEPTED {
            out.put(&OpaqueAuth::NONE);
        }
        out.put(&status);
        match self.outcome {
            Err(Refusal::ProgramVersion(range) | Refusal::RpcVersion(range)) => out.put(&range),
            Err(Refusal::Auth(why)) => out.put(&why),
            _ => {}
        }
    }
}
