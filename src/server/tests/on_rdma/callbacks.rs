//! Calls in the reverse direction (RFC 8167), against a service that only holds calls up.

use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::thread::JoinHandle;
use std::time::Duration;

use super::*;
use crate::runtime::Core;
use crate::transport::{self, BackChannel, Hangup, Outgoing, Service, rdma};

/// Long enough for a call that may be sent to be sent.
const PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Shared {
    back: OnceLock<Arc<BackChannel>>,
    holds_calls: AtomicBool,
    calls: AtomicU32,
}

struct NullService(Rc<Core>, Arc<Shared>);

impl Service for NullService {
    const MAX_CALL_BYTES: usize = MIB;

    fn admits(&self, _: IpAddr) -> bool {
        true
    }

    fn batch<R>(_: usize, start: impl FnOnce() -> R) -> R {
        start()
    }

    async fn call(
        &self,
        peer: &transport::Peer,
        request: &[u8],
        reply: &mut Outgoing,
    ) -> Result<(), Hangup> {
        let Self(core, shared) = self;
        shared.back.get_or_init(|| peer.back_channel().clone());
        shared.calls.fetch_add(1, SeqCst);
        while shared.holds_calls.load(SeqCst) {
            core.sleep(PAUSE).await;
        }
        reply.head.raw(&[&request[..4], &bytes_of(&SUCCESS)].concat());
        Ok(())
    }
}

/// That service, and one connection to it that has a back channel.
struct Connected {
    requester: Requester,
    credits: u32,
    shared: Arc<Shared>,
    endpoints: Arc<rdma::Endpoints>,
    core: Option<JoinHandle<()>>,
}

impl Connected {
    fn start() -> Option<Self> {
        let (address, shared) = ((device_address()?, 0).into(), Arc::<Shared>::default());
        let endpoints = rdma::Endpoints::new(address, 1).unwrap();
        let mut listener = endpoints.bind(address).unwrap();
        listener.open();
        let served = (endpoints.clone(), shared.clone());
        let core = std::thread::spawn(move || {
            let core = Core::new(&[]).unwrap();
            rdma::serve(&core, 0, served.0, Rc::new(NullService(core.clone(), served.1)));
            core.run();
        });
        let mut requester = Requester::connect(listener.address, LINUX).unwrap();
        Some(Self { credits: requester.ping(), requester, shared, endpoints, core: Some(core) })
    }

    fn back(&self) -> Arc<BackChannel> {
        self.shared.back.get().unwrap().clone()
    }

    /// Makes a call whose caller does not wait for the reply.
    fn abandon_call(&self) -> Vec<u8> {
        let (call, back) = (message(&NULL_CALL), self.back());
        assert!(poll_once(pin!(back.take_turn().unwrap().exchange(&call))).is_pending());
        call
    }

    fn reply_to(&mut self, call: &[u8]) -> Vec<u8> {
        let reply = [&call[..4], &bytes_of(&SUCCESS)].concat();
        self.requester.send(&header(&reply, Form::Inline, Chunks::default()), &reply);
        reply
    }

    fn next_message(&mut self) -> Vec<u8> {
        self.requester.receive().expect("the connection is open").1
    }
}

impl Drop for Connected {
    fn drop(&mut self) {
        self.shared.holds_calls.store(false, SeqCst);
        self.endpoints.stop();
        self.core.take().map(JoinHandle::join);
    }
}

fn poll_once<F: Future + Unpin>(mut future: F) -> Poll<F::Output> {
    std::pin::Pin::new(&mut future).poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn a_callback_waits_until_the_last_has_its_reply_or_an_error() {
    let Some(mut connected) = Connected::start() else { return };
    let mut last = connected.abandon_call();
    assert_eq!(connected.next_message(), last);
    for is_error in [false, true] {
        let next = connected.abandon_call();
        std::thread::sleep(PAUSE);
        // It fails if anything arrives ahead of its reply.
        connected.requester.ping();
        if is_error {
            let xid = u32::from_be_bytes(*last.first_chunk().unwrap());
            connected.requester.send(&Header::error(xid, VERSION, 1, Fault::Chunk), &[]);
        } else {
            connected.reply_to(&last);
        }
        assert_eq!(connected.next_message(), next);
        last = next;
    }
}

#[test]
fn callbacks_get_their_replies_while_every_credit_is_in_use() {
    let Some(mut connected) = Connected::start() else { return };
    connected.shared.holds_calls.store(true, SeqCst);
    for _ in 0..connected.credits {
        let call = message(&NULL_CALL);
        connected.requester.send(&header(&call, Form::Inline, Chunks::default()), &call);
    }
    eventually(&[Status::Delay], || {
        (connected.shared.calls.load(SeqCst) > connected.credits).then_some(()).ok_or(Status::Delay)
    });
    let back = connected.back();
    for _ in 0..3 {
        let (call, mut turn) = (message(&NULL_CALL), back.take_turn().unwrap());
        let mut exchange = pin!(turn.exchange(&call));
        assert!(poll_once(&mut exchange).is_pending());
        assert_eq!(connected.next_message(), call);
        let reply = connected.reply_to(&call);
        let got = eventually(&[Status::Delay], || match poll_once(&mut exchange) {
            Poll::Ready(got) => Ok(got),
            Poll::Pending => Err(Status::Delay),
        });
        assert_eq!(got, Some(reply));
    }
    connected.shared.holds_calls.store(false, SeqCst);
    for _ in 0..connected.credits {
        assert_eq!(connected.next_message()[4..], bytes_of(&SUCCESS));
    }
}
