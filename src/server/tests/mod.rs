//! A running server, seen over the wire. Section numbers alone are those of RFC 7530.

mod attributes;
mod clients;
mod compound;
mod durability;
mod fixture;
mod io;
mod locks;
mod mutation;
mod names;
#[cfg(feature = "rdma")]
mod on_rdma;
mod opens;
mod permissions;
mod pitfalls;
mod power_cut;
mod read_dir;
mod restart;
mod retransmission;
mod rpc;
mod state_dir;
mod transport;
