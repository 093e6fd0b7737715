mod bench;
mod connection;
mod ganesha;
mod mock;
mod session;
