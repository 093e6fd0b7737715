//! Stands in for `library.rs` in a build without Kerberos, where there can be no acceptor.

use std::path::Path;

use super::{Accepted, Failure};

pub(super) enum Acceptor {}

impl Acceptor {
    pub fn new(_: Option<&Path>) -> Result<Self, String> {
        Err("this build has none. Build it with --features kerberos".into())
    }

    pub fn accept(&self, _: &[u8]) -> Result<Accepted, Failure> {
        match *self {}
    }
}

pub(crate) struct Session(std::convert::Infallible);

impl Session {
    pub fn sign(&mut self, _: &[u8]) -> Option<Vec<u8>> {
        match self.0 {}
    }

    pub fn verify(&mut self, _: &[u8], _: &[u8]) -> bool {
        match self.0 {}
    }

    pub fn encrypt(&mut self, _: &[u8]) -> Option<Vec<u8>> {
        match self.0 {}
    }

    pub fn decrypt(&mut self, _: &[u8]) -> Option<Vec<u8>> {
        match self.0 {}
    }
}
