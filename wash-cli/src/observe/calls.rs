//! Calls in words that people read: their ends, times and bodies.

use espalier_protocol::spy::Body;
use espalier_protocol::stream::RequestHead;
use espalier_protocol::{DEFAULT_LINK_NAME, Entity};
use serde_json::{Map, Value, json};

use crate::ctl::payload::{self, Binary};

const MASK: &str = "<hidden>";
/// A field, header or parameter whose name has one of these is taken for a secret.
const SECRET_WORDS: [&str; 9] =
    ["authorization", "cookie", "password", "passwd", "secret", "token", "apikey", "credential", "seed"];

/// `name` if there is one, and else what little tells `entity` from others.
pub(super) fn short(entity: &Entity, name: &str) -> String {
    let name = match name {
        "" if entity.public_key.is_empty() => "(no target)",
        "" if entity.is_actor() => &entity.public_key[..entity.public_key.floor_char_boundary(10)],
        "" => &entity.contract_id,
        name => name,
    };
    match &*entity.link_name {
        "" | DEFAULT_LINK_NAME => name.to_owned(),
        link => format!("{name} ({link})"),
    }
}

pub(super) fn duration(micros: f64) -> String {
    match micros {
        ..1e3 => format!("{micros:.0}µs"),
        ..1e6 => format!("{:.1}ms", micros / 1e3),
        _ => format!("{:.2}s", micros / 1e6),
    }
}

/// What `body` holds. `is_head` if it is that of a streamed request.
pub(super) fn decode(body: &Body, is_head: bool) -> Value {
    let Some(bytes) = body.bytes() else {
        return format!("<{} bytes, over --max-spied-body>", body.size).into();
    };
    let Some(head) = RequestHead::decode(&bytes).ok().filter(|_| is_head) else {
        return payload::to_json(&bytes, Binary::Text);
    };
    let text = |bytes: &[u8]| Value::from(String::from_utf8_lossy(bytes));
    let values =
        |name| (head.headers.get_all(name).iter().map(|value| text(value.as_bytes()))).collect::<Value>();
    let headers: Map<String, Value> =
        head.headers.keys().map(|name| (name.to_string(), values(name))).collect();
    let url = format!("{}://{}{}", head.scheme, head.authority, head.target);
    json!({ "method": head.method, "url": url, "header": headers, "body": text(&head.body) })
}

fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replace(['-', '_'], "");
    SECRET_WORDS.iter().any(|word| name.contains(word))
}

/// Hides what has the name of a secret, also within text that is JSON, a query or a form.
pub(super) fn mask(value: &mut Value) {
    match value {
        Value::Object(fields) => fields
            .iter_mut()
            .for_each(|(name, value)| if is_secret(name) { *value = MASK.into() } else { mask(value) }),
        Value::Array(items) => items.iter_mut().for_each(mask),
        Value::String(text) if is_secret(text) || text.contains('@') => {
            *text = match serde_json::from_str::<Value>(text) {
                Ok(mut inner) if inner.is_object() || inner.is_array() => {
                    mask(&mut inner);
                    inner.to_string()
                }
                _ => mask_text(text),
            };
        }
        _ => {}
    }
}

/// Hides the logins in URLs, and the parameters that have the name of a secret.
pub(super) fn mask_text(text: &str) -> String {
    let mask_login = |(index, part): (usize, &str)| {
        let authority = part.split(['/', ' ']).next().unwrap_or_default();
        authority
            .rfind('@')
            .filter(|_| index > 0)
            .map_or(part.to_owned(), |at| format!("{MASK}{}", &part[at..]))
    };
    let text = text.split("://").enumerate().map(mask_login).collect::<Vec<_>>().join("://");
    text.split_inclusive('&').map(mask_parameter).collect()
}

/// Everything after the first name of a secret is its value.
fn mask_parameter(parameter: &str) -> String {
    let name = |before: &str| before.rsplit(['?', ' ', '=', '/']).next().is_some_and(is_secret);
    let end = parameter.match_indices('=').map(|(end, _)| end).find(|end| name(&parameter[..*end]));
    end.map_or(parameter.to_owned(), |end| {
        format!("{}={MASK}{}", &parameter[..end], if parameter.ends_with('&') { "&" } else { "" })
    })
}

#[test]
fn secrets_are_hidden_wherever_they_are_named() {
    let mut call = json!({
        "header": { "X-Api-Key": ["1"], "accept": ["2"] }, "url": "/a?access_token=3&page=4",
        "body": r#"{"user":{"Password":5}}"#, "note": "a token of thanks",
    });
    mask(&mut call);
    let expected = json!({
        "header": { "X-Api-Key": "<hidden>", "accept": ["2"] }, "url": "/a?access_token=<hidden>&page=4",
        "body": r#"{"user":{"Password":"<hidden>"}}"#, "note": "a token of thanks",
    });
    assert_eq!(call, expected);
    assert_eq!(
        mask_text("no redis://ada:1@db/0, a=b password=2?3&c=d@e"),
        "no redis://<hidden>@db/0, a=b password=<hidden>&c=d@e"
    );
}
