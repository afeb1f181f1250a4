//! What a link's values say about its site.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use espalier_protocol::Link;
use hyper::header::HeaderValue;
use serde::Deserialize;
use serde_json::json;

use super::DEFAULT_BODY_LIMIT;
use super::bearer::{self, Bearer};
use super::cors::{Cors, CorsDocument};
use super::scope::Scope;
use super::tls::Identity;
use crate::{Environment, LinkError, values};

const DEFAULT_PORT: u16 = 8000;
/// `ROUTING_MODE`, of wadm 1.x, needs no reading: a port always routes by both host and path.
pub(super) const NAMES: &[&str] = &[
    "ADDRESS",
    "PORT",
    "HOST",
    "PATH",
    "CACHE_CONTROL",
    "READONLY_MODE",
    "TIMEOUT_MS",
    "MAX_CONTENT_LEN",
    "TLS_CERT_FILE",
    "TLS_PRIV_KEY_FILE",
    "CORS_ALLOWED_ORIGINS",
    "config_file",
    "config_b64",
    "config_json",
    "DEFAULT_ADDRESS",
    "DEFAULTS",
    "ROUTING_MODE",
    bearer::NAMES[0],
    bearer::NAMES[1],
    bearer::NAMES[2],
    bearer::NAMES[3],
];

/// The settings as JSON or TOML. A plain link value overrides the field of its name.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Document {
    address: Option<String>,
    timeout_ms: Option<NonZeroU32>,
    max_content_len: Option<Size>,
    cache_control: Option<String>,
    readonly_mode: Option<bool>,
    tls: Option<TlsDocument>,
    cors: Option<CorsDocument>,
    log: Option<LogDocument>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a size such as \"100M\"")]
enum Size {
    Text(String),
    Bytes(usize),
}

#[derive(Default, Deserialize)]
struct TlsDocument {
    cert_file: Option<String>,
    priv_key_file: Option<String>,
}

#[derive(Deserialize)]
struct LogDocument {
    log_level: Option<String>,
}

pub(super) struct Settings {
    pub address: SocketAddr,
    pub scope: Scope,
    pub timeout: Option<Duration>,
    pub body_limit: usize,
    pub cache_control: Option<HeaderValue>,
    pub is_read_only: bool,
    pub tls: Option<Identity>,
    pub cors: Option<Cors>,
    pub bearer: Option<Bearer>,
    pub logs_requests: bool,
}

impl Settings {
    pub async fn read(link: &Link, environment: &Environment) -> Result<Self, LinkError> {
        values::warn_of_unknown(link, NAMES);
        let mut base = environment.settings().unwrap_or_default();
        let is_classic = match link.value("DEFAULTS") {
            Some("classic") => true,
            Some("builtin") => false,
            Some(_) => return Err(LinkError::invalid("DEFAULTS", "expected classic or builtin")),
            None => environment.is_stand_in,
        };
        if is_classic {
            // What the classic provider does when it is told nothing.
            for (name, default) in [("cors", json!({})), ("max_content_len", json!("100M"))] {
                base[name] = base.get(name).cloned().unwrap_or(default);
            }
        }
        let mut document: Document = values::document(link, base).await?;
        let text = |name: &str, otherwise: Option<String>| link.value(name).map(str::to_owned).or(otherwise);

        let address = text("ADDRESS", document.address)
            .or(text("DEFAULT_ADDRESS", None))
            .map(|address| address.trim().replacen("localhost:", "127.0.0.1:", 1).parse());
        let address = address.transpose().map_err(|_| {
            LinkError::invalid("ADDRESS", "expected an IP address and a port, such as 0.0.0.0:8080")
        })?;
        let loopback = |port: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let address = values::parsed(link, "PORT", "a number from 0 to 65535")?.map(loopback).or(address);

        let body_limit = match link
            .value("MAX_CONTENT_LEN")
            .map(|size| Size::Text(size.to_owned()))
            .or(document.max_content_len)
        {
            Some(Size::Text(size)) => values::size("MAX_CONTENT_LEN", &size)?,
            Some(Size::Bytes(size)) => size,
            None => DEFAULT_BODY_LIMIT,
        };
        let cache_control =
            text("CACHE_CONTROL", document.cache_control).map(HeaderValue::try_from).transpose();
        let is_read_only =
            match link.value("READONLY_MODE").map(|mode| mode.trim().to_ascii_lowercase()).as_deref() {
                Some("true" | "1") => true,
                Some("false" | "0") => false,
                Some(_) => return Err(LinkError::invalid("READONLY_MODE", "expected true or false")),
                None => document.readonly_mode.unwrap_or(false),
            };
        let files = document.tls.unwrap_or_default();
        let files = values::identity_files(
            text("TLS_CERT_FILE", files.cert_file),
            text("TLS_PRIV_KEY_FILE", files.priv_key_file),
        )?;
        let tls = match files {
            Some((certificates, key)) => Some(Identity::load(certificates, key).await?),
            None => None,
        };
        if let Some(origins) = link.value("CORS_ALLOWED_ORIGINS").map(values::list) {
            if origins.is_empty() {
                return Err(LinkError::invalid(
                    "CORS_ALLOWED_ORIGINS",
                    "expected origins joined by commas, or *",
                ));
            }
            document.cors.get_or_insert_default().allowed_origins = Some(origins);
        }
        let logs_requests = match document
            .log
            .and_then(|log| log.log_level)
            .map(|level| level.to_ascii_lowercase())
            .as_deref()
        {
            Some("info" | "debug" | "trace") => true,
            Some("disabled" | "error" | "warn") | None => false,
            Some(_) => {
                return Err(LinkError::invalid(
                    "log.log_level",
                    "expected disabled, error, warn, info, debug or trace",
                ));
            }
        };
        let timeout = values::parsed(link, "TIMEOUT_MS", "a number of milliseconds")?.or(document.timeout_ms);
        Ok(Self {
            address: address.unwrap_or(loopback(DEFAULT_PORT)),
            scope: Scope::new(link.value("HOST"), link.value("PATH"))?,
            timeout: timeout.map(|milliseconds| Duration::from_millis(milliseconds.get().into())),
            body_limit,
            cache_control: cache_control
                .map_err(|_| LinkError::invalid("CACHE_CONTROL", "expected a header's value"))?,
            is_read_only,
            tls,
            cors: document.cors.map(Cors::new).transpose()?,
            bearer: Bearer::read(link).await?,
            logs_requests,
        })
    }
}

#[cfg(test)]
mod tests {
    use espalier_protocol::Subjects;

    use super::*;

    async fn read(given: &[(&str, &str)]) -> Result<Settings, String> {
        let environment =
            Environment::new(Subjects::new("default", "wasmbus.ctl").unwrap(), Default::default());
        Settings::read(&values::link(given), &environment).await.map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn only_an_address_leaves_loopback_and_later_sources_win() {
        let (b64, json) = (
            ("Config_B64", "eyJhZGRyZXNzIjoiMC4wLjAuMDo3MCJ9"),
            ("config_json", r#"{"address": "[::]:71"}"#),
        );
        let cases: [(&[(&str, &str)], &str); 7] = [
            (&[], "127.0.0.1:8000"),
            (&[("port", " 81")], "127.0.0.1:81"),
            (&[("ADDRESS", "localhost:83")], "127.0.0.1:83"),
            (&[b64, ("config_json", r#"{"address": null}"#)], "0.0.0.0:70"),
            (&[b64, json], "[::]:71"),
            (&[json, ("Address", "0.0.0.0:82")], "0.0.0.0:82"),
            (&[("ADDRESS", "0.0.0.0:82"), ("PORT", "81")], "127.0.0.1:81"),
        ];
        for (given, address) in cases {
            assert_eq!(read(given).await.unwrap().address.to_string(), address);
        }
    }

    #[tokio::test]
    async fn a_bad_value_fails_by_name_and_is_not_repeated() {
        let names = [
            "PORT",
            "ADDRESS",
            "PATH",
            "HOST",
            "READONLY_MODE",
            "TIMEOUT_MS",
            "MAX_CONTENT_LEN",
            "CACHE_CONTROL",
            "CORS_ALLOWED_ORIGINS",
        ];
        let more = ["config_json", "config_b64", "config_file", "JWT_PUBLIC_KEY", "JWT_SECRETT"];
        for name in names.into_iter().chain(more) {
            let error = read(&[(name, "hunter2\n!")]).await.err().expect(name);
            assert!(error.contains(name) && !error.contains("hunter2"), "{error}");
        }
        let error = read(&[("config_json", r#"{"cors": {"max_age_secs": "hunter2"}}"#)]).await.err().unwrap();
        assert!(error.contains("cors.max_age_secs") && !error.contains("hunter2"), "{error}");
        assert!(
            read(&[("TLS_CERT_FILE", "a")]).await.err().unwrap().contains("TLS_PRIV_KEY_FILE is missing")
        );
        assert!(read(&[("JWT_ISSUER", "a")]).await.err().unwrap().contains("is missing"));
    }
}
