//! Commands and events as they are in their streams.

use std::time::SystemTime;

use bytes::Bytes;
use espalier_contracts::eventsourcing::{Event, OutputCommand, snake_case};
use espalier_protocol::text::excerpt;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(super) const COMMANDS: &str = "cc.commands";
pub(super) const EVENTS: &str = "cc.events";
/// The only subjects that an outcome is sent to, so that a command cannot borrow a host's rights.
pub(super) const OUTCOMES: &str = "cc.outcomes";

/// Whether a role may be called `name`, which is part of subjects, keys and file names. The error is the rule.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    let is_fine = (1..=128).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    is_fine.then_some(()).ok_or("use 1 to 128 ASCII letters, digits, '-' and '_'")
}

fn json(payload: &[u8], what: &str) -> Result<Value, String> {
    let parsed = if payload.is_empty() { Ok(Value::Null) } else { serde_json::from_slice(payload) };
    parsed.map_err(|error| format!("the payload of {:?} is not JSON: {error}", excerpt(what, 100)))
}

/// The message of `value`, if that can be read again: its payload may be nested as deeply as a whole message may.
fn written(value: &impl Serialize) -> Result<Bytes, String> {
    let text = serde_json::to_vec(value).map_err(|error| error.to_string())?;
    if text.iter().filter(|byte| matches!(byte, b'[' | b'{')).count() > 100 {
        serde_json::from_slice::<Value>(&text).map_err(|_| "a payload is nested too deeply")?;
    }
    Ok(text.into())
}

#[derive(Serialize, Deserialize)]
pub(super) struct Command {
    pub command_type: String,
    pub key: String,
    #[serde(default)]
    pub data: Value,
    /// Where its outcome is wanted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply_to: Option<String>,
}

impl Command {
    pub fn read(message: &[u8]) -> Result<Self, String> {
        let command: Self = espalier_protocol::command::parse(message)
            .map_err(|why| why.replace("malformed request", "malformed command"))?;
        match &command.reply_to {
            Some(subject) if !is_for_outcomes(subject) => {
                Err(format!("malformed command: reply_to must be a subject under {OUTCOMES}"))
            }
            _ => Ok(command),
        }
    }

    /// Where to tell the sender of a message that is not a command.
    pub fn sender_of(message: &[u8]) -> Option<String> {
        let fields: Value = serde_json::from_slice(message).ok()?;
        fields["reply_to"].as_str().filter(|subject| is_for_outcomes(subject)).map(str::to_owned)
    }

    /// `message` with no `reply_to`, as nobody waits there any longer.
    pub fn without_sender(message: &Bytes) -> Bytes {
        let command = Self::read(message).and_then(|command| written(&Self { reply_to: None, ..command }));
        command.unwrap_or_else(|_| message.clone())
    }

    /// The subject and the message of `command`.
    pub fn write(command: OutputCommand, reply_to: Option<String>) -> Result<(String, Bytes), String> {
        let OutputCommand { aggregate_key: key, aggregate_stream: name, command_type, json_payload } =
            command;
        check_name(&name)
            .map_err(|rule| format!("{:?} cannot name an aggregate: {rule}", excerpt(&name, 100)))?;
        let data = json(&json_payload, &command_type)?;
        Ok((format!("{COMMANDS}.{name}"), written(&Self { command_type, key, data, reply_to })?))
    }
}

fn is_for_outcomes(subject: &str) -> bool {
    let tail = subject.strip_prefix(OUTCOMES).and_then(|tail| tail.strip_prefix('.'));
    subject.len() <= 256 && tail.is_some_and(|tail| tail.split('.').all(|token| check_name(token).is_ok()))
}

#[derive(Serialize, Deserialize)]
pub(super) struct CloudEvent {
    #[serde(default, skip_deserializing)]
    specversion: &'static str,
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(default, skip_deserializing)]
    source: &'static str,
    #[serde(default, skip_deserializing)]
    datacontenttype: &'static str,
    #[serde(default, skip_deserializing)]
    time: String,
    /// The key of the command that it came from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    subject: Option<String>,
    #[serde(default)]
    pub data: Value,
    #[serde(default, skip_serializing)]
    data_base64: Option<String>,
    #[serde(default, rename = "x-concordance-stream")]
    pub stream: String,
}

impl CloudEvent {
    pub fn read(message: &[u8]) -> Result<Self, String> {
        let mut event: Self = serde_json::from_slice(message)
            .map_err(|error| format!("it is not a CloudEvent in JSON: {error}"))?;
        if let Some(digits) = event.data_base64.take() {
            let data = data_encoding::BASE64
                .decode(digits.as_bytes())
                .map_err(|_| "its data_base64 is not base64")?;
            event.data = json(&data, &event.kind)?;
        }
        Ok(event)
    }

    /// The subject and the message of `event`, which follows from a command to `key`.
    pub fn write(event: Event, key: &str) -> Result<(String, Bytes), String> {
        let Event { event_type: kind, payload, stream, .. } = event;
        let token = snake_case(&kind);
        espalier_protocol::check_token("an event's type", &token).map_err(|error| error.to_string())?;
        let event = Self {
            specversion: "1.0",
            id: uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string(),
            source: "concordance",
            datacontenttype: "application/json",
            time: humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
            subject: (!key.is_empty()).then(|| key.to_owned()),
            data: json(&payload, &kind)?,
            data_base64: None,
            kind,
            stream,
        };
        Ok((format!("{EVENTS}.{token}"), written(&event)?))
    }

    /// What its data has in `field`, if that is text or a number.
    pub fn field(&self, field: &str) -> Option<String> {
        match self.data.get(field)? {
            Value::String(key) => Some(key.clone()),
            Value::Number(key) => Some(key.to_string()),
            _ => None,
        }
    }

    /// The same, or else the key of its command. An event of ours names none if that is empty.
    pub fn key(&self, field: &str, is_ours: bool) -> Option<String> {
        self.field(field).or_else(|| self.subject.clone()).or(is_ours.then(String::new))
    }

    pub fn for_actor(&self, sequence: u64) -> Event {
        let payload = serde_json::to_vec(&self.data).unwrap_or_default();
        Event {
            event_type: snake_case(&self.kind),
            payload,
            stream: self.stream.clone(),
            id: self.id.clone(),
            sequence,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn what_is_written_can_be_read() {
        let nested = |depth: usize| Event {
            event_type: "a".into(),
            payload: ["[".repeat(depth), "]".repeat(depth)].concat().into(),
            ..Event::default()
        };
        for depth in 120..130 {
            assert!(
                CloudEvent::write(nested(depth), "")
                    .map_or(true, |(_, message)| CloudEvent::read(&message).is_ok())
            );
        }
        assert!(Command::read(br#"{"command_type":"a","key":"","reply_to":"wasmbus.ctl.x"}"#).is_err());
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn any_key_comes_back_and_no_type_changes_the_subject(key in "(?s).{0,8}", event_type in "[aB.*> ]{0,3}", noise in r#"[{}":a,1]{0,12}"#) {
            prop_assert!(CloudEvent::read(noise.as_bytes()).is_err() && Command::read(noise.as_bytes()).is_err());
            if let Ok((subject, message)) = CloudEvent::write(Event { event_type, ..Event::default() }, &key) {
                prop_assert!(subject.split('.').count() == 3 && !subject.contains(['*', '>', ' ']) && !subject.ends_with('.'));
                prop_assert_eq!(CloudEvent::read(&message).unwrap().key("id", true), Some(key));
            }
        }
    }
}
