//! Prometheus metrics, and the HTTP endpoint that gives them out.

mod families;

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

pub(super) use self::families::Scraper;
use super::acceptor::{Acceptor, Call, Timed};
use super::{Error, Server};

const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;
/// For a request and its answer together.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct MetricsEndpoint {
    pub wanted: SocketAddr,
    /// With the port that the system chose for port 0.
    pub address: SocketAddr,
    _acceptor: Acceptor,
}

impl MetricsEndpoint {
    pub fn start(wanted: SocketAddr, scraper: Scraper) -> Result<Self, Error> {
        let failed = |source| Error::Listen { address: wanted, source };
        let listener = TcpListener::bind(wanted).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let serve = move |call: &Call| answer(&mut Timed::new(&call.socket, PATIENCE), &scraper);
        Ok(Self {
            wanted,
            address,
            _acceptor: Acceptor::start("nfs-metrics", listener.into(), serve)?,
        })
    }
}

fn answer(stream: &mut Timed<'_>, scraper: &Scraper) -> io::Result<()> {
    let (mut bytes, mut len) = ([0; MAX_REQUEST_BYTES], 0);
    let (status, body, is_head) = loop {
        let count = stream.read(&mut bytes[len..])?;
        len += count;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..len]) {
            Ok(httparse::Status::Partial) if count > 0 => continue,
            Ok(httparse::Status::Complete(_)) => {}
            _ => break ("400 Bad Request", String::new(), false),
        }
        let is_head = request.method == Some("HEAD");
        break match request.path.and_then(|target| target.split('?').next()) {
            _ if request.method != Some("GET") && !is_head => {
                ("405 Method Not Allowed\r\nAllow: GET, HEAD", String::new(), false)
            }
            Some("/metrics") => ("200 OK", scraper.scrape(), is_head),
            _ => ("404 Not Found", "The metrics are at /metrics.\n".into(), is_head),
        };
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        prometheus::TEXT_FORMAT,
        body.len(),
    );
    stream.write_all((head + if is_head { "" } else { &body }).as_bytes())
}

impl Server {
    /// The metrics in Prometheus's text format, for a program that serves them itself. Requests are
    /// timed from the first call on.
    pub fn metrics(&self) -> String {
        Scraper::new(&self.shared, &self.stations).scrape()
    }
}
