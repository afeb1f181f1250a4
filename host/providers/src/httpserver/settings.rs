//! What a link's values say about its listener.

use std::net::{Ipv4Addr, SocketAddr};

use espalier_protocol::Link;

use crate::LinkError;

const DEFAULT_PORT: u16 = 8000;

/// `PORT` on loopback if it is given, else `ADDRESS`, else port 8000 on loopback.
pub(super) fn address(link: &Link) -> Result<SocketAddr, LinkError> {
    let invalid = |name: &'static str, rule: &str| LinkError::Value { name, rule: rule.to_owned() };
    let loopback = |port: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let address = link.value("address").map(|address| {
        (address.trim().replacen("localhost:", "127.0.0.1:", 1).parse())
            .map_err(|_| invalid("ADDRESS", "expected an IP address and a port, such as 0.0.0.0:8080"))
    });
    let port = link
        .value("port")
        .map(|port| port.trim().parse().map_err(|_| invalid("PORT", "expected a number from 0 to 65535")));
    let address = address.transpose()?;
    Ok(port.transpose()?.map(loopback).or(address).unwrap_or(loopback(DEFAULT_PORT)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(values: &[(&str, &str)]) -> Result<String, String> {
        let values = values.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        address(&Link { values, ..Link::default() }).map(|a| a.to_string()).map_err(|e| e.to_string())
    }

    #[test]
    fn only_an_address_leaves_loopback() {
        assert_eq!(read(&[]).unwrap(), "127.0.0.1:8000");
        assert_eq!(read(&[("port", " 81")]).unwrap(), "127.0.0.1:81");
        assert_eq!(read(&[("Address", "[::]:82")]).unwrap(), "[::]:82");
        assert_eq!(read(&[("ADDRESS", "localhost:83")]).unwrap(), "127.0.0.1:83");
        assert_eq!(read(&[("ADDRESS", "0.0.0.0:82"), ("PORT", "81")]).unwrap(), "127.0.0.1:81");
    }

    #[test]
    fn a_bad_value_fails_by_name() {
        assert!(read(&[("PORT", "65536")]).unwrap_err().contains("PORT"));
        assert!(read(&[("ADDRESS", "8080")]).unwrap_err().contains("ADDRESS"));
    }
}
