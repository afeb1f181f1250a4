//! Reading a link's values. Any of them may be secret, so no error repeats one.

use std::num::NonZeroU32;
use std::path::Path;

use espalier_protocol::capability::LinkValue;
use espalier_protocol::limits::Limit;
use espalier_protocol::text;
use espalier_protocol::{Link, command};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::CertifiedKey;

use crate::LinkError;

pub(crate) const BUCKET: LinkValue = LinkValue::new(
    "BUCKET",
    "Links that name the same bucket share its data. By default, each actor has one of its own",
)
.checked(check_bucket);
pub(crate) const CONFIG_FILE: LinkValue = LinkValue::new(
    "config_file",
    "The path of a JSON or TOML file of settings, on each host that runs the provider",
);
pub(crate) const CONFIG_B64: LinkValue =
    LinkValue::new("config_b64", "Settings as JSON in base64, which override that file's")
        .checked(|text| base64_object(text).map(drop));
pub(crate) const CONFIG_JSON: LinkValue =
    LinkValue::new("config_json", "Settings as JSON, which override both of those")
        .checked(|text| json_object(text).map(drop));

/// The value `name`, in any case, as `parse` reads it.
pub(crate) fn read<T>(
    link: &Link,
    name: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, LinkError> {
    link.value(name).map(parse).transpose().map_err(|rule| LinkError::invalid(name, rule))
}

pub(crate) fn milliseconds(text: &str) -> Result<NonZeroU32, String> {
    text.trim().parse().map_err(|_| "expected a number of milliseconds".to_owned())
}

/// The items of a list joined by commas.
pub(crate) fn list(text: &str) -> Vec<String> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(str::to_owned).collect()
}

/// Bytes, as a number with an optional `K`, `M` or `G`, each 1,024 of the one before.
pub(crate) fn size(text: &str) -> Result<usize, String> {
    let text = text.trim().to_ascii_uppercase();
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = ["", "K", "M", "G"]
        .iter()
        .position(|known| *known == unit.trim().trim_end_matches('B').trim_end_matches('I'));
    let size = shift.and_then(|shift| digits.parse::<usize>().ok()?.checked_mul(1 << (10 * shift)));
    size.ok_or_else(|| "expected a size such as 512K or 100M".to_owned())
}

/// The store that `BUCKET` names, or the actor's own, and how to say so.
pub(crate) fn bucket(link: &Link) -> Result<(String, String), LinkError> {
    let Some(name) = link.value("BUCKET") else {
        return Ok((link.actor_id.clone(), "this actor's own bucket in JetStream".to_owned()));
    };
    check_bucket(name).map_err(|rule| LinkError::invalid("BUCKET", rule))?;
    Ok((name.to_owned(), format!("the bucket {name} in JetStream")))
}

fn check_bucket(name: &str) -> Result<(), String> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    match is_plain && (1..=128).contains(&name.len()) {
        true => Ok(()),
        false => Err("use 1 to 128 ASCII letters, digits, '-' and '_'".to_owned()),
    }
}

/// The text of the file that the value `name` points to. One that is missing may yet appear.
pub(crate) async fn file(name: &str, path: &str, limit: &Limit) -> Result<String, LinkError> {
    let read = async {
        let metadata = tokio::fs::metadata(path).await?;
        if !metadata.is_file() || metadata.len() > limit.get() as u64 {
            return Err(std::io::Error::other(format!("it is not a regular file of at most {limit}")));
        }
        text::decode(&tokio::fs::read(path).await?).map_err(std::io::Error::other)
    };
    read.await.map_err(|error| {
        LinkError::Unavailable(format!("the file that the link value {name} names cannot be read: {error}"))
    })
}

/// PEM that is given as it is, or as the path of a file.
pub(crate) async fn pem(name: &str, value: &str, limit: &Limit) -> Result<String, LinkError> {
    if value.contains("-----BEGIN") { Ok(value.to_owned()) } else { file(name, value, limit).await }
}

/// The certificates in `pem`, which the value `name` gave.
pub(crate) fn certificates(name: &str, pem: &str) -> Result<Vec<CertificateDer<'static>>, LinkError> {
    let chain: Option<Vec<_>> = CertificateDer::pem_slice_iter(pem.as_bytes()).map(Result::ok).collect();
    chain
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| LinkError::invalid(name, "expected certificates in PEM"))
}

/// The values `TLS_CERT_FILE` and `TLS_PRIV_KEY_FILE`, which come together or not at all.
pub(crate) fn identity_files<T>(chain: Option<T>, key: Option<T>) -> Result<Option<(T, T)>, LinkError> {
    match (chain, key) {
        (Some(_), None) => Err(LinkError::missing("TLS_PRIV_KEY_FILE", "a certificate needs its key")),
        (None, Some(_)) => Err(LinkError::missing("TLS_CERT_FILE", "a key needs its certificate")),
        (chain, key) => Ok(chain.zip(key)),
    }
}

/// The PEM that those two values gave, if the key is that of the chain.
pub(crate) fn identity(chain: &str, key: &str) -> Result<CertifiedKey, LinkError> {
    let chain = certificates("TLS_CERT_FILE", chain)?;
    let bad_key = |why: &str| LinkError::invalid("TLS_PRIV_KEY_FILE", why);
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| bad_key("expected a private key in PEM, without a passphrase"))?;
    CertifiedKey::from_der(chain, key, &default_provider())
        .map_err(|_| bad_key("it is not the key of the first certificate"))
}

pub(crate) fn json_object(json: &str) -> Result<Value, String> {
    match serde_json::from_str(json.trim_start_matches('\u{feff}')) {
        Ok(object @ Value::Object(_)) => Ok(object),
        Ok(_) => Err("expected a JSON object".to_owned()),
        Err(error) => Err(format!("expected a JSON object: {error}")),
    }
}

fn base64_object(text: &str) -> Result<Value, String> {
    let digits: String = text.split_whitespace().collect();
    let bytes = data_encoding::BASE64_NOPAD.decode(digits.trim_end_matches('=').as_bytes()).ok();
    json_object(&bytes.and_then(|bytes| text::decode(&bytes).ok()).ok_or("expected JSON in base64")?)
}

/// `base`, overlaid in turn with the documents in `config_file`, `config_b64` and `config_json`.
pub(crate) async fn document<T: DeserializeOwned>(
    link: &Link,
    mut base: Value,
    limit: &Limit,
) -> Result<T, LinkError> {
    let typed = |name: &str, document: &Value| {
        let reason = |why: String| LinkError::invalid(name, why.trim_start_matches("malformed request: "));
        command::parse::<T>(document.to_string().as_bytes()).map_err(reason)
    };
    for name in ["config_file", "config_b64", "config_json"] {
        let Some(value) = link.value(name) else { continue };
        let layer = match name {
            "config_file"
                if Path::new(value).extension().is_some_and(|kind| kind.eq_ignore_ascii_case("toml")) =>
            {
                let text = file(name, value, limit).await?;
                // It is valid TOML, but more likely a failed export than a wish for every default.
                if text.trim().is_empty() {
                    return Err(LinkError::invalid(name, "the file is empty"));
                }
                toml::from_str(&text).map_err(|error| {
                    let line = error.span().map_or(1, |span| {
                        text[..text.floor_char_boundary(span.start)].matches('\n').count() + 1
                    });
                    format!("expected TOML: {} at line {line}", error.message())
                })
            }
            "config_file" => json_object(&file(name, value, limit).await?),
            "config_b64" => base64_object(value),
            _ => json_object(value),
        };
        let layer = layer.map_err(|why| LinkError::invalid(name, why))?;
        typed(name, &layer)?;
        overlay(&mut base, layer);
    }
    typed("from the provider's configuration", &base)
}

fn overlay(base: &mut Value, layer: Value) {
    match (base, layer) {
        (_, Value::Null) => {}
        (Value::Object(base), Value::Object(layer)) => merge(base, layer),
        (base, layer) => *base = layer,
    }
}

fn merge(base: &mut Map<String, Value>, layer: Map<String, Value>) {
    for (name, value) in layer.into_iter().filter(|(_, value)| !value.is_null()) {
        overlay(base.entry(name).or_insert(Value::Null), value);
    }
}

#[cfg(test)]
pub(crate) fn link(values: &[(&str, &str)]) -> Link {
    Link {
        values: values.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect(),
        ..Link::default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_size_is_its_number_times_its_unit(number in 0..4usize << 20, unit in 0..4usize, suffix in "(|b|B|iB)") {
            let text = format!("{number}{}{}", ["", "k", "M", "G"][unit], if unit == 0 { "" } else { &suffix });
            prop_assert_eq!(size(&text).unwrap(), number << (10 * unit));
        }

        #[test]
        fn what_does_not_start_with_a_digit_is_no_size(text in "[^0-9\\s].{0,6}") {
            prop_assert!(size(&text).is_err());
        }
    }
}
