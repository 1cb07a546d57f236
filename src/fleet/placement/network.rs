//! Ranges of client addresses.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Network {
    pub prefix_bits: u32,
    first: IpAddr,
}

impl Network {
    /// `10.1.0.0/16`, `2001:db8::/32`, or one address.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (address, bits) = text.split_once('/').map_or((text, None), |(address, bits)| (address, Some(bits)));
        let address: IpAddr = address.parse().ok()?;
        let all_bits = if address.is_ipv4() { 32 } else { 128 };
        Self::around(address, bits.map_or(Some(all_bits), |bits| bits.parse().ok())?)
    }

    /// `None` if the address has fewer bits.
    pub(super) fn around(address: IpAddr, prefix_bits: u32) -> Option<Self> {
        let mask = |all_bits: u32| Some(u128::MAX.unbounded_shl(all_bits.checked_sub(prefix_bits)?));
        let first = match address {
            IpAddr::V4(address) => Ipv4Addr::from(address.to_bits() & mask(32)? as u32).into(),
            IpAddr::V6(address) => Ipv6Addr::from(address.to_bits() & mask(128)?).into(),
        };
        Some(Self { prefix_bits, first })
    }
}

impl Display for Network {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.first, self.prefix_bits)
    }
}
