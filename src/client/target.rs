//! `HOST[:PORT]:/PATH`.

use std::fmt;
use std::str::FromStr;

use super::error::{Cause, Error, Result};
use super::location::{Host, Location, Ports, standard_port};
use super::options::Options;
use crate::Transport;

/// A directory on a server, parsed from `HOST[:PORT]:/PATH`. An IPv6 address goes in brackets, and
/// the port is 2049 for TCP and 20049 for RDMA unless given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    host: String,
    port: Option<u16>,
    path: String,
}

impl Target {
    /// The same target, with the port that `transport` would connect to spelled out.
    pub fn with_port_for(&self, transport: Transport) -> Self {
        Self { port: Some(self.port.unwrap_or(standard_port(transport))), ..self.clone() }
    }

    pub(super) fn location(&self, options: &Options) -> Location {
        Location {
            host: Host::Name(self.host.clone()),
            ports: Ports::given(self.port, options),
            path: self.components().map(|name| name.as_bytes().into()).collect(),
            is_vouched_for: true,
        }
    }

    fn components(&self) -> impl Iterator<Item = &str> {
        self.path.split('/').filter(|name| !matches!(*name, "" | "."))
    }
}

impl FromStr for Target {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text).map_err(|fault| {
            let forms = "HOST[:PORT]:/PATH, such as nas:/vol or [::1]:2049:/";
            Cause::Usage(format!("{fault}; write the target as {forms}")).into()
        })
    }
}

fn parse(text: &str) -> Result<Target, &'static str> {
    let (server, path) = text.split_at(text.find('/').ok_or("the path is missing")?);
    if path.starts_with("//") && server == "nfs:" {
        return Err("a URL is not understood");
    }
    let server = server.strip_suffix(':').ok_or("the colon before the path is missing")?;
    let (host, port) = match server.strip_prefix('[') {
        Some(rest) => rest.split_once(']').ok_or("the closing bracket is missing")?,
        None if server.matches(':').count() > 1 => return Err("an IPv6 address needs brackets"),
        None => server.split_at(server.find(':').unwrap_or(server.len())),
    };
    if host.is_empty() {
        return Err("the host is missing");
    }
    let port = match port {
        "" => None,
        _ => Some(
            (port.strip_prefix(':').and_then(|digits| digits.parse().ok()))
                .filter(|port| *port != 0)
                .ok_or("the port is not a number from 1 to 65535")?,
        ),
    };
    if path.split('/').any(|name| name == "..") {
        return Err("the path holds \"..\"");
    }
    Ok(Target { host: host.into(), port, path: path.into() })
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, path } = self;
        if host.contains(':') { write!(f, "[{host}]:") } else { write!(f, "{host}:") }?;
        port.iter().try_for_each(|port| write!(f, "{port}:"))?;
        f.write_str(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_parses_and_prints_with_its_port() {
        for (text, printed) in [
            ("nas:/", "nas:2049:/"),
            ("192.0.2.1:12:/a/b", "192.0.2.1:12:/a/b"),
            ("[::1]:/a:/b", "[::1]:2049:/a:/b"),
            ("[fe80::1%eth0]:65535:/", "[fe80::1%eth0]:65535:/"),
        ] {
            let target: Target = text.parse().unwrap();
            assert_eq!(target.to_string(), text);
            assert_eq!(target.with_port_for(Transport::Tcp).to_string(), printed);
        }
    }

    #[test]
    fn rdma_goes_to_port_20049_unless_one_is_given() {
        for (text, port) in [("127.0.0.1:/", 20049), ("127.0.0.1:2049:/", 2049)] {
            let location = text.parse::<Target>().unwrap().location(&Options::default());
            assert_eq!(location.ports.of(Transport::Rdma)[0], port);
        }
    }

    #[test]
    fn empty_and_dot_components_are_skipped() {
        let target: Target = "nas:/a//./b/".parse().unwrap();
        assert_eq!(target.components().collect::<Vec<_>>(), ["a", "b"]);
    }

    #[test]
    fn a_faulty_target_names_its_fault() {
        for (text, fault) in [
            ("", "path is missing"),
            ("nas:vol", "path is missing"),
            ("nas/vol", "colon"),
            ("nas:2049/vol", "colon"),
            (":/vol", "host is missing"),
            ("[]:/", "host is missing"),
            ("::1:/", "needs brackets"),
            ("[::1:/", "closing bracket"),
            ("[::1]7:/", "port"),
            ("nas::/", "port"),
            ("nas:0:/", "port"),
            ("nas:65536:/", "port"),
            ("nfs://nas/vol", "URL"),
            ("nas:/a/../b", ".."),
        ] {
            let message = text.parse::<Target>().unwrap_err().to_string();
            assert!(message.contains(fault), "{text}: {message}");
        }
    }
}
