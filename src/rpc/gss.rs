//! RPCSEC_GSS on the wire (RFC 2203 §5), and its window of sequence numbers.

use super::auth::OpaqueAuth;
use super::{AuthStatus, Flavor};
use crate::xdr::{Bounded, Decoder, Encoder, xdr_enum, xdr_struct};

const VERSION: u32 = 1;
/// Sequence numbers are below this.
pub(crate) const MAX_SEQUENCE: u32 = 1 << 31;
/// How many calls of one context may overtake another.
pub(crate) const WINDOW: u32 = 4096;
/// In an accepted reply: where its verifier starts, and where an empty one ends.
pub(crate) const VERIFIER_PLACE: std::ops::Range<usize> = 12..20;
/// Kerberos 5 (RFC 7530 §3.2.1.1), as DER has it.
pub(crate) const KERBEROS_OID: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02";

xdr_enum! {
    pub(crate) enum Procedure {
        Data = 0,
        Init = 1,
        ContinueInit = 2,
        Destroy = 3,
    }
}

xdr_enum! {
    pub(crate) enum Service {
        None = 1,
        Integrity = 2,
        Privacy = 3,
    }
}

xdr_struct! {
    /// After its version.
    struct GssCredential<'a> {
        procedure: Procedure,
        sequence: u32,
        /// It means nothing while a context is made.
        service: u32,
        handle: &'a [u8],
    }

    struct InitResult<'a> {
        handle: &'a [u8],
        major: u32,
        minor: u32,
        window: u32,
        token: &'a [u8],
    }
}

pub(crate) struct GssCall<'a> {
    /// The program, its version and the procedure.
    pub target: [u32; 3],
    pub credential: GssCredential<'a>,
    /// The header as far as `checksum` covers it.
    pub signed: &'a [u8],
    /// `None` if the verifier is of another flavor.
    pub checksum: Option<&'a [u8]>,
    pub body: &'a [u8],
}

impl<'a> GssCall<'a> {
    /// For a request that [`Call::decode`](super::Call::decode) has found to be one.
    pub fn decode(request: &'a [u8]) -> Result<Self, AuthStatus> {
        let (mut input, bad) = (Decoder::new(request), |_| AuthStatus::BadCredential);
        input.array::<12>().map_err(bad)?;
        let target =
            [input.get().map_err(bad)?, input.get().map_err(bad)?, input.get().map_err(bad)?];
        let mut body = Decoder::new(input.get::<OpaqueAuth<'_>>().map_err(bad)?.body.0);
        let (version, credential): (u32, Result<GssCredential<'_>, _>) =
            (body.get().map_err(bad)?, body.get());
        if version != VERSION {
            // §5.2.3.2 and §5.3.3.3.
            let is_in_context = credential.is_ok_and(|it| !it.handle.is_empty());
            return Err(if is_in_context {
                AuthStatus::BadCredential
            } else {
                AuthStatus::RejectedCredential
            });
        }
        let (credential, signed) =
            (credential.map_err(bad)?, &request[..request.len() - input.rest().len()]);
        let verifier: OpaqueAuth<'_> = input.get().map_err(|_| AuthStatus::BadVerifier)?;
        let checksum = (verifier.flavor == Flavor::Gss as u32).then_some(verifier.body.0);
        Ok(Self { target, credential, signed, checksum, body: input.rest() })
    }
}

pub(crate) fn verifier(checksum: &[u8]) -> Encoder {
    let mut out = Encoder::default();
    out.put(&OpaqueAuth { flavor: Flavor::Gss as u32, body: Bounded(checksum) });
    out
}

/// The sequence numbers that a context has seen (§5.3.3.1).
pub(crate) struct Window {
    highest: u32,
    /// A bit for each number, modulo the size.
    seen: [u64; WINDOW as usize / 64],
}

impl Window {
    pub fn new() -> Self {
        Self { highest: 0, seen: [0; _] }
    }

    /// False for one that has come before, or is too old to tell.
    pub fn admit(&mut self, number: u32) -> bool {
        let place = |number: u32| ((number % WINDOW / 64) as usize, 1u64 << (number % 64));
        for (word, bit) in
            (self.highest..number).take(WINDOW as usize).map(|before| place(before + 1))
        {
            self.seen[word] &= !bit;
        }
        self.highest = self.highest.max(number);
        let (word, bit) = place(number);
        let is_new = self.highest - number < WINDOW && self.seen[word] & bit == 0;
        self.seen[word] |= if is_new { bit } else { 0 };
        is_new
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_number_is_admitted_once_and_only_within_the_window(
            numbers in proptest::collection::vec((0..5u32, 0..3u32), 0..60),
        ) {
            let (mut window, mut seen) = (Window::new(), std::collections::BTreeSet::new());
            for number in numbers.into_iter().map(|(half, more)| half * WINDOW / 2 + more) {
                let is_recent = seen.last().is_none_or(|highest| number + WINDOW > *highest);
                prop_assert_eq!(window.admit(number), seen.insert(number) && is_recent);
            }
        }
    }
}
