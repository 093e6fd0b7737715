//! The RDMA transport's place in a build without it: there can be no endpoints.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use super::RdmaError;
use crate::runtime::Core;

pub(crate) enum Endpoints {}

pub(crate) struct Listener {
    pub address: SocketAddr,
}

impl Listener {
    pub fn open(&mut self) {}
}

impl Endpoints {
    pub fn new(_first: SocketAddr, _cores: usize) -> Result<Arc<Self>, RdmaError> {
        Err(RdmaError::NotBuilt)
    }

    pub fn bind(&self, _: SocketAddr) -> Result<Listener, RdmaError> {
        match *self {}
    }

    pub fn connections(&self, _core: usize) -> usize {
        match *self {}
    }

    pub fn stop(&self) {
        match *self {}
    }
}

pub(crate) fn serve<S>(_: &Rc<Core>, _index: usize, endpoints: Arc<Endpoints>, _: Rc<S>) {
    match *endpoints {}
}
