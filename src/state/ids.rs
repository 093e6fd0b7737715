//! Makes clientids and stateids unguessable. Each is a number that the table counts, put through a
//! permutation that depends on the server's secret. So no id repeats, and none tells of another.

use siphasher::sip::SipHasher13;

use super::holding::Other;
use super::sync::SlotId;
use super::{Issuer, Settings};
use crate::proto::ClientId;

/// Four rounds make a Feistel network a strong pseudorandom permutation (Luby and Rackoff).
const ROUNDS: [u8; 4] = [0, 1, 2, 3];

/// Each kind of id has a permutation of its own.
#[derive(Clone, Copy)]
enum IdKind {
    Client,
    State,
}

/// The issuer in a stateid, which is its first four bytes.
pub(super) fn issuer_of(other: &Other) -> Issuer {
    Issuer(u32::from_be_bytes(other.as_chunks().0[0]))
}

impl Settings {
    fn round(&self, kind: IdKind, round: u8, half: u32) -> u32 {
        let [a, b, c, d] = half.to_be_bytes();
        SipHasher13::new_with_key(&self.secret).hash(&[kind as u8, round, a, b, c, d]) as u32
    }

    fn permute(&self, kind: IdKind, halves: [u32; 2]) -> [u32; 2] {
        let step = |[left, right]: [u32; 2], round| [right, left ^ self.round(kind, round, right)];
        ROUNDS.into_iter().fold(halves, step)
    }

    fn restore(&self, kind: IdKind, halves: [u32; 2]) -> [u32; 2] {
        let step = |[left, right]: [u32; 2], round| [right ^ self.round(kind, round, left), left];
        ROUNDS.into_iter().rev().fold(halves, step)
    }

    pub(super) fn client_id(&self, number: u32) -> ClientId {
        let [high, low] = self.permute(IdKind::Client, [self.issuer.0, number]);
        ClientId(u64::from(high) << 32 | u64::from(low))
    }

    /// The number behind a clientid, if that is of this boot.
    pub(super) fn client_number(&self, id: ClientId) -> Option<u32> {
        let [issuer, number] = self.restore(IdKind::Client, [(id.0 >> 32) as u32, id.0 as u32]);
        (issuer == self.issuer.0).then_some(number)
    }

    /// The `other` field of the stateid for `slot`.
    pub(super) fn other_of(&self, slot: SlotId) -> Other {
        let [high, low] = self.permute(IdKind::State, [slot.index, slot.generation]);
        let words = [self.issuer.0, high, low];
        std::array::from_fn(|at| words[at / 4].to_be_bytes()[at % 4])
    }

    /// The slot behind a stateid, if that is of this boot.
    pub(super) fn slot_of(&self, other: &Other) -> Option<SlotId> {
        (issuer_of(other) == self.issuer).then(|| {
            let halves = [1, 2].map(|at| u32::from_be_bytes(other.as_chunks().0[at]));
            let [index, generation] = self.restore(IdKind::State, halves);
            SlotId { index, generation }
        })
    }
}
