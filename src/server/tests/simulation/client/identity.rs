//! How a client comes to be known to a server, in NFSv4.0 or with a session.

use crate::proto::*;
use crate::xdr::{Bounded, Decoder, List};

const LIMITS: ChannelLimits = ChannelLimits {
    padding_bytes: 0,
    call_bytes: 4096,
    reply_bytes: 4096,
    cached_bytes: 4096,
    operations: 5,
    slots: 1,
    rdma_reads: None,
};
/// A list with AUTH_NONE.
const FLAVORS: &[u8] = &[0, 0, 0, 1, 0, 0, 0, 0];

#[derive(Clone, Copy, Default)]
pub enum Identity {
    #[default]
    None,
    Offered(ClientTicket),
    Exchanged(ClientId, u32),
    /// With a session, and the sequence id for its next request.
    Confirmed(ClientId, Option<(SessionId, u32)>),
}

impl Identity {
    /// The next step on the way to being confirmed.
    pub fn step<'a>(self, name: &'a [u8], address: &'a str, has_sessions: bool) -> Op<'a> {
        let (verifier, name) = ([1; 8], Bounded(name));
        match self {
            Self::None if has_sessions => Op::ExchangeId(ExchangeIdArgs {
                verifier,
                name,
                flags: 0,
                protection: Protection::None,
                implementation: None,
            }),
            Self::None => {
                let callback_address =
                    NetAddress { netid: Bounded(b"tcp"), address: Bounded(address.as_bytes()) };
                Op::SetClientId(SetClientIdArgs {
                    verifier,
                    name,
                    callback_program: 1,
                    callback_address,
                    callback_ident: 1,
                })
            }
            Self::Offered(ticket) => Op::SetClientIdConfirm(ticket),
            Self::Exchanged(client, sequence) => {
                let security: List<'_, _> = Decoder::new(FLAVORS).get().unwrap();
                let (callbacks, flags) =
                    (CallbackTerms { program: 1, security }, session_flag::BACK_CHANNEL);
                Op::CreateSession(CreateSessionArgs {
                    client,
                    sequence,
                    flags,
                    fore: LIMITS,
                    back: LIMITS,
                    callbacks,
                })
            }
            Self::Confirmed(..) => unreachable!("it is there"),
        }
    }

    /// After that step has succeeded.
    pub fn next(self, mut result: Decoder<'_>, has_sessions: bool) -> Self {
        match self {
            Self::None if has_sessions => {
                Self::Exchanged(result.get().unwrap(), result.get().unwrap())
            }
            Self::None => Self::Offered(result.get().unwrap()),
            Self::Offered(ticket) => Self::Confirmed(ticket.client, None),
            Self::Exchanged(client, _) => Self::Confirmed(client, Some((result.get().unwrap(), 1))),
            Self::Confirmed(..) => self,
        }
    }
}
