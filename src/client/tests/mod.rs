mod bench;
mod connection;
mod fixture;
mod ganesha;
mod migration;
mod mock;
#[cfg(feature = "rdma")]
mod on_rdma;
mod probe;
mod referrals;
mod relay;
mod replicas;
mod session;
mod trunks;
mod versions;
