//! A running server, seen over the wire. Section numbers alone are those of RFC 7530.

mod attributes;
mod callbacks;
mod clients;
mod compound;
mod confinement;
mod delegations;
mod drain;
mod durability;
mod fixture;
mod freshness;
mod full_disk;
mod io;
#[cfg(feature = "kerberos")]
mod kerberos;
mod large_reads;
mod locks;
mod metrics;
mod moves;
mod mutation;
mod names;
#[cfg(feature = "rdma")]
mod on_rdma;
mod opens;
mod permissions;
mod pitfalls;
mod power_cut;
mod pseudo;
mod read_dir;
mod recalls;
mod records;
mod recovery;
mod referrals;
mod reload;
mod restart;
mod retransmission;
mod revoke;
mod rpc;
mod rules;
mod server_scope;
mod sessions;
mod simulation;
mod state_dir;
mod transport;
mod trunks;
