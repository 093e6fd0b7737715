//! The RDMA transport's place in a build without it: there can be no endpoints.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use super::RdmaError;
use crate::runtime::Core;

pub(crate) enum Endpoints {}

impl Endpoints {
    pub fn bind(_: &[SocketAddr], _cores: usize) -> Result<Arc<Self>, RdmaError> {
        Err(RdmaError::NotBuilt)
    }

    pub fn addresses(&self) -> &[SocketAddr] {
        match *self {}
    }

    pub fn stop(&self) {
        match *self {}
    }
}

pub(crate) fn serve<S>(_: &Rc<Core>, _index: usize, endpoints: Arc<Endpoints>, _: Rc<S>) {
    match *endpoints {}
}
