//! The books of a send queue: what is queued, what the device has, and what has ended.
//!
//! Work is queued here without limit, and posted as far as the device's queue has room. Each work
//! request has one scatter entry, which any device allows.

use std::collections::VecDeque;

use rdma_sys as sys;
use sys::ibv_wr_opcode as opcode;

use super::Buffer;
use crate::Segment;

/// Which work requests ask for a completion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Signalling {
    /// The end of a chain, and the end of a read. Work ends in order, so one completion stands for
    /// all that came before it.
    Selective,
    /// Each one, and a completion stands for its own alone. Soft-iWARP (siw) needs this. It lends
    /// the pages of an unsignalled request to TCP, which reads them after later requests have
    /// completed. It also completes a send ahead of an earlier read.
    Every,
}

pub(super) struct Work<T> {
    pub opcode: opcode::Type,
    pub local: sys::ibv_sge,
    /// For a Send With Invalidate, only its key counts.
    pub remote: Segment,
    /// The last work request that uses a buffer keeps it.
    pub buffer: Option<Buffer>,
    pub token: Option<T>,
}

pub(super) struct SendQueue<T> {
    depth: usize,
    signalling: Signalling,
    /// Oldest first, each with whether its own completion has come. The first `posted` are with
    /// the device.
    work: VecDeque<(Work<T>, bool)>,
    posted: usize,
    /// The sequence number of the first.
    first_sequence: u16,
}

impl<T> SendQueue<T> {
    pub fn new(depth: usize, signalling: Signalling) -> Self {
        Self { depth, signalling, work: VecDeque::new(), posted: 0, first_sequence: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.work.is_empty()
    }

    pub fn push(&mut self, work: Work<T>) {
        self.work.push_back((work, false));
    }

    /// The requests that there is room for, which from now on count as posted. Each has its
    /// sequence number as its id, and points into this queue, so post it before the queue changes.
    pub fn next_requests(&mut self) -> impl Iterator<Item = sys::ibv_send_wr> {
        let (first, end) = (self.posted, self.work.len().min(self.depth));
        let (signalling, first_sequence) = (self.signalling, self.first_sequence);
        self.posted = end;
        (first..).zip(self.work.range_mut(first..end)).map(move |(index, (work, _))| {
            // SAFETY: all zeros is a valid work request: numbers and null pointers.
            let mut request: sys::ibv_send_wr = unsafe { std::mem::zeroed() };
            request.wr_id = first_sequence.wrapping_add(index as u16).into();
            (request.opcode, request.sg_list, request.num_sge) =
                (work.opcode, &raw mut work.local, 1);
            let ends_read = work.opcode == opcode::IBV_WR_RDMA_READ && work.token.is_some();
            if signalling == Signalling::Every || index + 1 == end || ends_read {
                request.send_flags = sys::ibv_send_flags::IBV_SEND_SIGNALED.0;
            }
            // The provider for siw takes the key to invalidate from here, too.
            request.wr.rdma =
                sys::rdma_t { remote_addr: work.remote.offset, rkey: work.remote.key };
            if work.opcode == opcode::IBV_WR_SEND_WITH_INV {
                request.imm_data_invalidated_rkey_union.invalidated_rkey = work.remote.key;
            }
            request
        })
    }

    /// The work that has ended with the completion of request `sequence`, in the order in which it
    /// was queued. `None` if the device does not have that request.
    pub fn complete(&mut self, sequence: u16) -> Option<impl Iterator<Item = Work<T>>> {
        let index = usize::from(sequence.wrapping_sub(self.first_sequence));
        self.work.get_mut(index).filter(|_| index < self.posted)?.1 = true;
        let count = match self.signalling {
            Signalling::Selective => index + 1,
            Signalling::Every => self.work.iter().take_while(|(_, has_ended)| *has_ended).count(),
        };
        self.posted -= count;
        self.first_sequence = self.first_sequence.wrapping_add(count as u16);
        Some(self.work.drain(..count).map(|(work, _)| work))
    }
}

#[cfg(test)]
mod tests {
    use opcode::{IBV_WR_RDMA_READ as READ, IBV_WR_RDMA_WRITE as WRITE, IBV_WR_SEND as SEND};

    use super::*;

    const KEY: u32 = 0x1234;

    /// Each request's token is its position.
    fn queue(depth: usize, signalling: Signalling, opcodes: &[opcode::Type]) -> SendQueue<usize> {
        let mut queue = SendQueue::new(depth, signalling);
        for (position, &opcode) in opcodes.iter().enumerate() {
            queue.push(Work {
                opcode,
                local: sys::ibv_sge { addr: 0, length: 0, lkey: 0 },
                remote: Segment { key: KEY, len: 0, offset: 0 },
                buffer: None,
                token: Some(position),
            });
        }
        queue
    }

    /// Whether each is signalled.
    fn post(queue: &mut SendQueue<usize>) -> Vec<bool> {
        queue.next_requests().map(|request| request.send_flags != 0).collect()
    }

    fn ended_by(queue: &mut SendQueue<usize>, sequence: u16) -> Option<Vec<usize>> {
        Some(queue.complete(sequence)?.filter_map(|work| work.token).collect())
    }

    #[test]
    fn the_key_to_invalidate_is_in_both_places_where_providers_look() {
        let mut queue = queue(1, Signalling::Selective, &[opcode::IBV_WR_SEND_WITH_INV]);
        let request = queue.next_requests().next().unwrap();
        // SAFETY: both are numbers in a request that began as all zeros.
        let keys = unsafe {
            [request.imm_data_invalidated_rkey_union.invalidated_rkey, request.wr.rdma.rkey]
        };
        assert_eq!(keys, [KEY; 2]);
    }

    #[test]
    fn a_selective_completion_ends_all_work_before_it_and_makes_room() {
        let mut queue = queue(4, Signalling::Selective, &[WRITE, READ, WRITE, SEND, SEND]);
        assert_eq!(post(&mut queue), [false, true, false, true]);
        assert_eq!(ended_by(&mut queue, 4), None);
        assert_eq!(ended_by(&mut queue, 1), Some(vec![0, 1]));
        assert_eq!(post(&mut queue), [true]);
        assert_eq!(ended_by(&mut queue, 1), None);
        assert_eq!(ended_by(&mut queue, 4), Some(vec![2, 3, 4]));
        assert!(queue.is_empty());
    }

    #[test]
    fn on_iwarp_each_request_is_signalled_and_a_send_does_not_end_an_earlier_read() {
        let mut queue = queue(4, Signalling::Every, &[WRITE, READ, SEND, SEND]);
        assert_eq!(post(&mut queue), [true; 4]);
        assert_eq!(ended_by(&mut queue, 0), Some(vec![0]));
        assert_eq!(ended_by(&mut queue, 2), Some(vec![]));
        assert_eq!(ended_by(&mut queue, 1), Some(vec![1, 2]));
        assert_eq!(ended_by(&mut queue, 3), Some(vec![3]));
    }
}
