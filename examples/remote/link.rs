//! One core's connection to the storage. Two tasks carry all of its calls, and no thread waits.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::future::poll_fn;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::rc::Rc;
use std::task::{Poll, Waker};

use bytes::{Buf, Bytes, BytesMut};
use trunkline::backend::asynchronous::Core;
use trunkline::backend::{Caller, Error, Result};

use crate::wire::{Op, Wire, put_frame, take_frame};

const RECEIVE_BYTES: usize = 256 << 10;

#[derive(Default)]
struct InFlight {
    reply: Option<Bytes>,
    waker: Option<Waker>,
}

/// A real back end would also connect again after a loss. Here each call then fails.
#[derive(Default)]
pub struct Link {
    unsent: RefCell<BytesMut>,
    sender: Cell<Option<Waker>>,
    calls: RefCell<HashMap<u64, InFlight>>,
    last_number: Cell<u64>,
    is_closed: Cell<bool>,
}

impl Link {
    pub fn connect(core: Core, path: PathBuf) -> Rc<Self> {
        let link = Rc::new(Self::default());
        let own = link.clone();
        core.clone().spawn(async move {
            match core.offload(|| UnixStream::connect(path)).await.map(Rc::new) {
                Ok(socket) => {
                    core.spawn(own.clone().receive_replies(core.clone(), socket.clone()));
                    own.send_calls(&core, &socket).await;
                    // This ends the other task.
                    socket.shutdown(Shutdown::Both).ok();
                }
                Err(error) => tracing::error!("cannot reach the storage: {error}"),
            }
            own.close();
        });
        link
    }

    /// Fails all calls, and ends both tasks.
    pub fn close(&self) {
        self.is_closed.set(true);
        let mut calls = self.calls.borrow_mut();
        let waiting = calls.values_mut().filter_map(|call| call.waker.take());
        waiting.chain(self.sender.take()).for_each(Waker::wake);
    }

    /// The arguments are encoded at once, so the future borrows nothing.
    pub fn call<T: Wire, A: Wire>(
        self: &Rc<Self>,
        (op, caller): (Op, Caller<'_>),
        arguments: A,
    ) -> impl Future<Output = Result<T>> + use<T, A> {
        let number = self.last_number.replace(self.last_number.get() + 1);
        if !self.is_closed.get() {
            let head = (op, caller.uid, caller.gid, caller.groups.to_vec());
            put_frame(&mut self.unsent.borrow_mut(), number, |out| (head, arguments).put(out));
        }
        self.calls.borrow_mut().insert(number, InFlight::default());
        self.sender.take().into_iter().for_each(Waker::wake);
        let link = self.clone();
        poll_fn(move |cx| {
            let mut calls = link.calls.borrow_mut();
            let call = calls.entry(number).or_default();
            if call.reply.is_none() && !link.is_closed.get() {
                call.waker = Some(cx.waker().clone());
                return Poll::Pending;
            }
            let reply = calls.remove(&number).and_then(|call| call.reply);
            Poll::Ready(reply.and_then(|mut reply| Wire::get(&mut reply)).unwrap_or(Err(Error::Io)))
        })
    }

    /// All calls that a turn of the core has made go in one send.
    async fn send_calls(&self, core: &Core, socket: &Rc<UnixStream>) {
        while !self.is_closed.get() {
            let mut unsent = poll_fn(|cx| {
                self.sender.set(Some(cx.waker().clone()));
                let unsent = self.unsent.borrow_mut().split().freeze();
                let must_wait = unsent.is_empty() && !self.is_closed.get();
                if must_wait { Poll::Pending } else { Poll::Ready(unsent) }
            })
            .await;
            while !unsent.is_empty() {
                let Ok(sent) = core.send(socket, unsent.clone()).await else { return };
                unsent.advance(sent);
            }
        }
    }

    async fn receive_replies(self: Rc<Self>, core: Core, socket: Rc<UnixStream>) {
        let mut input = BytesMut::new();
        loop {
            match take_frame(&mut input) {
                Ok(Some((number, reply))) => {
                    if let Some(call) = self.calls.borrow_mut().get_mut(&number) {
                        call.reply = Some(reply);
                        call.waker.take().into_iter().for_each(Waker::wake);
                    }
                }
                Ok(None) => {
                    if input.capacity() == input.len() {
                        input.reserve(RECEIVE_BYTES);
                    }
                    let (Ok(1..), filled) = core.receive(&socket, input).await else { break };
                    input = filled;
                }
                Err(_) => break,
            }
        }
        self.close();
    }
}
