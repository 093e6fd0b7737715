//! The server's state table under loom. The tests are in `src/state/tests/races.rs`.

#![cfg(test)]
#![allow(dead_code, unused_imports, unfulfilled_lint_expectations)]

#[path = "../../src/proto/mod.rs"]
mod proto;
#[path = "../../src/state/mod.rs"]
mod state;
#[path = "../../src/xdr/mod.rs"]
mod xdr;
