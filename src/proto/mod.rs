//! The NFSv4 wire types (RFC 7531, RFC 5662, RFC 7863), in both directions.

mod args;
mod attributes;
mod bitmap;
mod callback;
mod contents;
mod ids;
mod locations;
mod op;
mod results;
mod sessions;
mod status;

pub(crate) use args::*;
pub(crate) use attributes::*;
pub(crate) use bitmap::{Attr, Bitmap};
pub(crate) use callback::*;
pub(crate) use contents::*;
pub(crate) use ids::*;
pub(crate) use locations::*;
pub(crate) use op::{CompoundHeader, CompoundReplyHeader, Op, OpCode, Operations};
pub(crate) use results::*;
pub(crate) use sessions::*;
pub use status::Status;

pub(crate) const PROGRAM: u32 = 100_003;
pub(crate) const VERSION: u32 = 4;
pub(crate) const LAST_MINOR_VERSION: u32 = 2;
pub(crate) const PROC_NULL: u32 = 0;
pub(crate) const PROC_COMPOUND: u32 = 1;
