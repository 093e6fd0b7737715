//! Puts a server together, starts it and stops it.

mod builder;
mod cores;
mod error;
mod export;
mod housekeeping;
mod records;
mod service;
mod state_dir;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;

pub use builder::Builder;
pub use error::Error;
pub use export::Export;

use self::housekeeping::Housekeeping;
use self::state_dir::StateDir;
use crate::callback::Post;
use crate::transport::{rdma, tcp};

/// A running server. It stops when it is dropped, after the requests that it has started.
///
/// ```
/// use trunkline::backend::Memory;
/// use trunkline::{Export, Server};
///
/// let server = Server::builder(Export::new(Memory::new()))
///     .listen("127.0.0.1:0".parse()?)
///     .start()?;
/// assert_ne!(server.addresses()[0].port(), 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Server {
    addresses: Vec<SocketAddr>,
    endpoints: Arc<tcp::Endpoints>,
    rdma_endpoints: Option<Arc<rdma::Endpoints>>,
    post: Arc<Post>,
    cores: Vec<JoinHandle<()>>,
    /// Dropped when the cores have ended.
    _housekeeping: Housekeeping,
    /// Locked until the threads have ended.
    _state_dir: Option<StateDir>,
}

impl Server {
    /// Begins a server that has `root` at `/`.
    pub fn builder(root: Export) -> Builder {
        Builder::new(root)
    }

    /// Where it listens for TCP, with the ports that the system chose for port 0.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The same for RDMA.
    pub fn rdma_addresses(&self) -> &[SocketAddr] {
        self.rdma_endpoints.as_ref().map_or(&[], |endpoints| endpoints.addresses())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.endpoints.stop();
        self.rdma_endpoints.iter().for_each(|endpoints| endpoints.stop());
        self.post.stop();
        for thread in self.cores.drain(..) {
            // A thread that panicked has said so already.
            let _ = thread.join();
        }
    }
}

/// Bytes from the kernel's generator.
fn random<const N: usize>() -> Result<[u8; N], Error> {
    // Up to 256 bytes come whole.
    const { assert!(N <= 256) };
    let mut bytes = [0; N];
    rustix::io::retry_on_intr(|| {
        rustix::rand::getrandom(&mut bytes[..], rustix::rand::GetRandomFlags::empty())
    })
    .map_err(|errno| Error::System { action: "get random numbers", source: errno.into() })?;
    Ok(bytes)
}
