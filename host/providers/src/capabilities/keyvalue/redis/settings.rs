//! What a link's values say about its Redis server.

use espalier_protocol::Link;
use espalier_protocol::capability::LinkValue;
use espalier_protocol::limits::Limit;
use redis::{Client, ClientTlsConfig, TlsCertificates};
use url::Url;

use crate::{Environment, LinkError, values};

const DEFAULT_URL: &str = "redis://127.0.0.1:6379/";
pub(in crate::capabilities::keyvalue) const VALUES: &[LinkValue] = &[
LinkValue::new("URL", "redis://[user:password@]host[:port][/database], or rediss:// for TLS. The default is redis://127.0.0.1:6379/").checked(|text| url(text.trim()).map(drop)),
LinkValue::new("CA_FILE", "The certificates to trust in place of the system's, in PEM or as a path"),
LinkValue::new("TLS_CERT_FILE", "A client certificate, in the same way"),
LinkValue::new("TLS_PRIV_KEY_FILE", "Its private key"),
];

pub(super) struct Settings {
    url: Url,
    file_limit: Limit,
    authorities: Option<String>,
    /// The client's certificate and its key.
    identity: Option<(String, String)>,
}

impl Settings {
    pub fn read(link: &Link, environment: &Environment) -> Result<Self, LinkError> {
        let configuration = environment.settings().unwrap_or_default();
        let text = |name: &str| link.value(name).map(str::to_owned);
        Ok(Self {
            url: url(link.value("URL").or(configuration["url"].as_str()).unwrap_or(DEFAULT_URL).trim())
                .map_err(|rule| LinkError::invalid("URL", rule))?,
            file_limit: environment.limits().link_file.clone(),
            authorities: text("CA_FILE"),
            identity: values::identity_files(text("TLS_CERT_FILE"), text("TLS_PRIV_KEY_FILE"))?,
        })
    }

    /// It reads the files anew, so that the next connection has a certificate that was renewed.
    pub async fn client(&self) -> Result<Client, LinkError> {
        let plain = Client::open(self.url.clone()).map_err(|_| LinkError::invalid("URL", URL_FORM))?;
        if self.authorities.is_none() && self.identity.is_none() {
            return Ok(plain);
        }
        if !matches!(self.url.scheme(), "rediss" | "valkeys") {
            return Err(LinkError::invalid("URL", "a link with certificates needs TLS; use rediss://"));
        }
        let mut certificates = TlsCertificates { client_tls: None, root_cert: None };
        if let Some(authorities) = &self.authorities {
            let pem = values::pem("CA_FILE", authorities, &self.file_limit).await?;
            values::certificates("CA_FILE", &pem)?;
            certificates.root_cert = Some(pem.into());
        }
        if let Some((chain, key)) = &self.identity {
            let chain = values::pem("TLS_CERT_FILE", chain, &self.file_limit).await?;
            let key = values::pem("TLS_PRIV_KEY_FILE", key, &self.file_limit).await?;
            values::identity(&chain, &key)?;
            certificates.client_tls =
                Some(ClientTlsConfig { client_cert: chain.into(), client_key: key.into() });
        }
        Client::build_with_tls(self.url.clone(), certificates)
            .map_err(|_| LinkError::invalid("CA_FILE", "expected certificates in PEM"))
    }
}

const URL_FORM: &str = "expected redis://[user:password@]host[:port][/database], or rediss:// for TLS; \
    in a password, write / as %2F, ? as %3F and # as %23";

fn url(text: &str) -> Result<Url, String> {
    let is_address =
        !text.contains('/') && text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let url = if is_address { format!("redis://{text}").parse() } else { text.parse() };
    let mut url: Url = url.map_err(|_| URL_FORM)?;
    if url.scheme().contains("sentinel") || url.scheme().contains("cluster") {
        return Err("Sentinel and Cluster are not spoken; give the redis:// URL of the primary".to_owned());
    }
    // A server that listens on every address is reached on loopback, as redis-cli does it.
    let loopback = match url.host_str() {
        Some("0.0.0.0") => "127.0.0.1",
        Some("[::]") => "[::1]",
        _ => return Ok(url),
    };
    url.set_host(Some(loopback)).map_err(|_| URL_FORM)?;
    Ok(url)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn only_a_wildcard_host_is_changed(login in "([a-z]{0,2}:0\\.0\\.0\\.0@)?", host in 0..4usize, port in 1..u16::MAX, has_scheme: bool) {
            let (given, meant) = [("0.0.0.0", "127.0.0.1"), ("[::]", "[::1]"), ("10.0.0.0", "10.0.0.0"), ("db", "db")][host];
            let text = format!("{}{login}{given}:{port}", if has_scheme { "redis://" } else { "" });
            prop_assert_eq!(url(&text).unwrap().to_string(), format!("redis://{login}{meant}:{port}"));
        }
    }
}
