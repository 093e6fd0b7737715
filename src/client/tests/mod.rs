mod bench;
mod connection;
mod ganesha;
mod mock;
#[cfg(feature = "rdma")]
mod on_rdma;
mod session;
