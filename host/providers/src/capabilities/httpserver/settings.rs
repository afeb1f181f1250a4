//! What a link's values say about its site.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use espalier_protocol::Link;
use espalier_protocol::capability::LinkValue;
use hyper::header::HeaderValue;
use serde::Deserialize;
use serde_json::json;

use super::DEFAULT_BODY_LIMIT;
use super::bearer::Bearer;
use super::cors::{Cors, CorsDocument};
use super::scope::{self, Scope};
use super::tls::Identity;
use crate::{Environment, LinkError, values};

const DEFAULT_PORT: u16 = 8000;
pub(super) const VALUES: &[LinkValue] = &[
    LinkValue::new("ADDRESS", "The IP address and port to listen on. The default is 127.0.0.1:8000")
        .checked(|text| address(text).map(drop)),
    LinkValue::new("PORT", "A port on loopback, in place of ADDRESS. With 0, the host chooses one")
        .checked(|text| port(text).map(drop)),
    LinkValue::new("HOST", "Take only requests for this name, such as api.example.com or *.example.com")
        .checked(|text| scope::host_pattern(text).map(drop)),
    LinkValue::new("PATH", "Take only requests under this prefix, such as /api")
        .checked(|text| scope::prefix(text).map(drop)),
    LinkValue::new("CACHE_CONTROL", "That header, for a successful GET or HEAD whose response has none")
        .checked(|text| header(text).map(drop)),
    LinkValue::new("READONLY_MODE", "If true, every method but GET and HEAD is refused")
        .checked(|text| boolean(text).map(drop)),
    LinkValue::new("TIMEOUT_MS", "A shorter limit than the host's on each call")
        .checked(|text| values::milliseconds(text).map(drop)),
    LinkValue::new("MAX_CONTENT_LEN", "The largest request body, such as 512K. The default is 32M")
        .checked(|text| values::size(text).map(drop)),
    LinkValue::new("TLS_CERT_FILE", "The certificates for HTTPS, in PEM or as the path of a file"),
    LinkValue::new("TLS_PRIV_KEY_FILE", "Their private key, in the same way"),
    LinkValue::new("CORS_ALLOWED_ORIGINS", "Turns CORS on for these origins, joined by commas, or for *")
        .checked(|text| origins(text).map(drop)),
    values::CONFIG_FILE,
    values::CONFIG_B64,
    values::CONFIG_JSON,
    LinkValue::new("DEFAULT_ADDRESS", "The address if nothing else gives one. Manifests set it")
        .checked(|text| address(text).map(drop)),
    LinkValue::new("DEFAULTS", "Whether the defaults are classic or builtin. Manifests set it")
        .checked(|text| is_classic(text).map(drop)),
    LinkValue::new(
        "ROUTING_MODE",
        "Accepted for wadm 1.x, and ignored: a port always routes by both host and path",
    ),
    LinkValue::new("JWT_SECRET", "Demands a bearer token that is signed with this secret, by HMAC"),
    LinkValue::new(
        "JWT_PUBLIC_KEY",
        "Demands one that is signed for this RSA, EC or Ed25519 key, in PEM or as a path",
    ),
    LinkValue::new("JWT_ISSUER", "What a token's iss must be"),
    LinkValue::new("JWT_AUDIENCE", "What a token's aud must include. Without it, a token must have no aud"),
];

fn address(text: &str) -> Result<SocketAddr, String> {
    let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
    address.map_err(|_| "expected an IP address and a port, such as 0.0.0.0:8080".to_owned())
}

fn port(text: &str) -> Result<u16, String> {
    text.trim().parse().map_err(|_| "expected a number from 0 to 65535".to_owned())
}

fn header(text: &str) -> Result<HeaderValue, String> {
    text.try_into().map_err(|_| "expected a header's value".to_owned())
}

fn boolean(text: &str) -> Result<bool, String> {
    match &*text.trim().to_ascii_lowercase() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("expected true or false".to_owned()),
    }
}

fn origins(text: &str) -> Result<Vec<String>, String> {
    let origins = Some(values::list(text)).filter(|origins| !origins.is_empty());
    origins.ok_or_else(|| "expected origins joined by commas, or *".to_owned())
}

fn is_classic(defaults: &str) -> Result<bool, String> {
    match defaults {
        "classic" | "builtin" => Ok(defaults == "classic"),
        _ => Err("expected classic or builtin".to_owned()),
    }
}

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
        let file_limit = &environment.limits().link_file;
        let mut base = environment.settings().unwrap_or_default();
        if values::read(link, "DEFAULTS", is_classic)?.unwrap_or(environment.is_stand_in) {
            // What the classic provider does when it is told nothing.
            for (name, default) in [("cors", json!({})), ("max_content_len", json!("100M"))] {
                base[name] = base.get(name).cloned().unwrap_or(default);
            }
        }
        let mut document: Document = values::document(link, base, file_limit).await?;
        let text = |name: &str, otherwise: Option<String>| link.value(name).map(str::to_owned).or(otherwise);

        let given = text("ADDRESS", document.address).or(text("DEFAULT_ADDRESS", None));
        let address =
            given.as_deref().map(address).transpose().map_err(|rule| LinkError::invalid("ADDRESS", rule))?;
        let loopback = |port: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let address = values::read(link, "PORT", port)?.map(loopback).or(address);

        let body_limit =
            match (values::read(link, "MAX_CONTENT_LEN", values::size)?, document.max_content_len) {
                (Some(size), _) | (_, Some(Size::Bytes(size))) => size,
                (_, Some(Size::Text(size))) => {
                    values::size(&size).map_err(|rule| LinkError::invalid("MAX_CONTENT_LEN", rule))?
                }
                (None, None) => DEFAULT_BODY_LIMIT,
            };
        let cache_control = text("CACHE_CONTROL", document.cache_control).as_deref().map(header).transpose();
        let is_read_only =
            values::read(link, "READONLY_MODE", boolean)?.or(document.readonly_mode).unwrap_or(false);
        let files = document.tls.unwrap_or_default();
        let files = values::identity_files(
            text("TLS_CERT_FILE", files.cert_file),
            text("TLS_PRIV_KEY_FILE", files.priv_key_file),
        )?;
        let tls = match files {
            Some((certificates, key)) => Some(Identity::load(certificates, key, file_limit.clone()).await?),
            None => None,
        };
        if let Some(origins) = values::read(link, "CORS_ALLOWED_ORIGINS", origins)? {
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
        let timeout = values::read(link, "TIMEOUT_MS", values::milliseconds)?.or(document.timeout_ms);
        Ok(Self {
            address: address.unwrap_or(loopback(DEFAULT_PORT)),
            scope: Scope::new(link.value("HOST"), link.value("PATH"))?,
            timeout: timeout.map(|milliseconds| Duration::from_millis(milliseconds.get().into())),
            body_limit,
            cache_control: cache_control.map_err(|rule| LinkError::invalid("CACHE_CONTROL", rule))?,
            is_read_only,
            tls,
            cors: document.cors.map(Cors::new).transpose()?,
            bearer: Bearer::read(link, file_limit).await?,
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
        let b64 = ("Config_B64", "eyJhZGRyZXNzIjoiMC4wLjAuMDo3MCJ9");
        let json = ("config_json", r#"{"address": "[::]:71"}"#);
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
