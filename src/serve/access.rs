//! Who may purge.

use std::fs;
use std::net::IpAddr;
use std::path::Path;

use hyper::HeaderMap;
use ipnet::IpNet;
use subtle::ConstantTimeEq;

use crate::error::{Error, Result};

/// It has no `Debug`, so that the token cannot reach a log.
pub(crate) struct Access {
    token: Option<Vec<u8>>,
    networks: Vec<IpNet>,
}

impl Access {
    pub(crate) fn new(token_file: Option<&Path>, networks: Vec<IpNet>) -> Result<Self> {
        if token_file.is_none() && networks.is_empty() {
            return Err(Error::invalid("say who may purge, with --token-file FILE or --allow NETWORK"));
        }
        Ok(Self { token: token_file.map(read_token).transpose()?, networks })
    }

    /// `peer` is the other end of the connection. Any client can write a forwarded address, so none is read.
    pub(super) fn admits(&self, peer: IpAddr, headers: &HeaderMap) -> bool {
        // A socket that listens on IPv6 shows an IPv4 client as `::ffff:a.b.c.d`.
        if self.networks.iter().any(|network| network.contains(&peer.to_canonical())) {
            return true;
        }
        let Some(token) = &self.token else { return false };
        let bearers = headers.get_all("authorization").iter().filter_map(|value| bearer(value.as_bytes()));
        let keys = headers.get_all("fastly-key").iter().map(|value| value.as_bytes());
        bearers.chain(keys).any(|given| given.ct_eq(token).into())
    }
}

fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = authorization.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}

fn read_token(file: &Path) -> Result<Vec<u8>> {
    let path = file.display();
    let text = fs::read(file).map_err(|error| Error::io(format!("cannot read the token in {path}"), &error))?;
    let token = text.trim_ascii();
    if token.is_empty() || !token.iter().all(u8::is_ascii_graphic) {
        return Err(Error::invalid(format!("{path} must hold one word of ASCII, such as from `openssl rand -hex 32`")));
    }
    Ok(token.to_vec())
}

/// A network such as `10.0.0.0/8`, or one address.
pub(crate) fn parse_network(text: &str) -> Result<IpNet> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| Error::invalid("give an address or a network, such as 127.0.0.1, 10.0.0.0/8 or fd00::/8"))
}
