//! The NFSv4 wire types (RFC 7531), in both directions.

mod args;
mod attributes;
mod bitmap;
mod callback;
mod ids;
mod locations;
mod op;
mod results;
mod status;

pub(crate) use args::*;
pub(crate) use attributes::*;
pub(crate) use bitmap::{Attr, Bitmap};
pub(crate) use callback::*;
pub(crate) use ids::*;
pub(crate) use locations::*;
pub(crate) use op::{CompoundHeader, CompoundReplyHeader, Op, OpCode, Operations};
pub(crate) use results::*;
pub use status::Status;

pub(crate) const PROGRAM: u32 = 100_003;
pub(crate) const VERSION: u32 = 4;
pub(crate) const PROC_NULL: u32 = 0;
pub(crate) const PROC_COMPOUND: u32 = 1;
