//! The role that a link gives its actor.

use data_encoding::BASE64URL_NOPAD;
use espalier_contracts::eventsourcing::snake_case;
use espalier_protocol::Link;
use espalier_protocol::capability::LinkValue;
use espalier_store::Entry;
use serde::Deserialize;

use super::ledger::Origin;
use super::messages::{CloudEvent, check_name};
use crate::{LinkError, values};

const ROLES: &str = "use aggregate, process_manager, projector or notifier";

pub(super) const VALUES: &[LinkValue] = &[
    LinkValue::new(
        "ROLE",
        "aggregate, process_manager, projector or notifier. A link with no values only sends commands",
    )
    .checked(|text| Kind::parse(text).map(drop)),
    LinkValue::new("NAME", "Names the role's consumers and states")
        .checked(|name| check_name(name).map_err(|rule| rule.to_string())),
    LinkValue::new("KEY", "The field of an event's data that holds its key"),
    LinkValue::new(
        "INTEREST",
        "The types of event to hear, joined by commas. For a process manager, JSON with start, advance and stop",
    ),
    LinkValue::new("MAX_MESSAGES_PER_BATCH", "Accepted for Concordance, and ignored"),
    LinkValue::new(
        "config_b64",
        "In place of those, JSON with role, name, interest and key_field, in URL-safe base64",
    ),
];

/// The four roles.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Turns commands into events, and its own events into state.
    Aggregate,
    /// Turns events into state and commands.
    ProcessManager,
    /// Keeps a view of events.
    Projector,
    /// Tells of events.
    Notifier,
}

impl Kind {
    fn parse(text: &str) -> Result<Self, String> {
        match &*text.trim().to_ascii_lowercase().replace([' ', '-'], "_") {
            "aggregate" => Ok(Self::Aggregate),
            "process_manager" => Ok(Self::ProcessManager),
            "projector" => Ok(Self::Projector),
            "notifier" => Ok(Self::Notifier),
            _ => Err(ROLES.to_owned()),
        }
    }

    /// The name of the consumer of events that the role called `name` has.
    pub fn consumer(self, name: &str) -> String {
        let prefix = match self {
            Self::Aggregate => "AGG_EVT",
            Self::ProcessManager => "PM",
            Self::Projector => "PROJ",
            Self::Notifier => "NOTIFIER",
        };
        format!("{prefix}_{name}")
    }

    /// The reverse of [`Self::consumer`].
    pub(super) fn of_consumer(consumer: &str) -> Option<(Self, &str)> {
        let name_for = |kind: Self| Some((kind, consumer.strip_prefix(&kind.consumer(""))?));
        let all = [Self::Aggregate, Self::ProcessManager, Self::Projector, Self::Notifier];
        all.into_iter().find_map(name_for).filter(|(_, name)| check_name(name).is_ok())
    }

    /// The key that `event`, from `entry`, has for such a role if its `KEY` is `field`.
    pub(super) fn key_of(self, event: &CloudEvent, entry: &Entry, field: &str) -> Option<String> {
        match self {
            Self::Projector | Self::Notifier => Some(event.field(field).unwrap_or_default()),
            Self::ProcessManager if !field.is_empty() => event.field(field),
            _ => event.key(field, Origin::of(entry).is_some()),
        }
    }

    pub(super) fn has_state(self) -> bool {
        matches!(self, Self::Aggregate | Self::ProcessManager)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Role {
    pub kind: Kind,
    pub name: String,
    /// The field of an event's data that holds its key, or empty.
    pub key_field: String,
    /// Types of event. An aggregate hears its own, whatever this says.
    pub interest: Vec<String>,
    /// The type that begins a process.
    pub start: Option<String>,
}

#[derive(Deserialize)]
struct Given {
    role: String,
    name: String,
    interest: String,
    #[serde(default)]
    key_field: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Lifetime {
    start: String,
    #[serde(default)]
    advance: Vec<String>,
    #[serde(default)]
    stop: Vec<String>,
}

impl Role {
    /// `None` for a link with no values.
    pub fn read(link: &Link) -> Result<Option<Self>, LinkError> {
        if link.values.is_empty() {
            return Ok(None);
        }
        let value = |name: &str| link.value(name).unwrap_or_default().to_owned();
        let Given { role, name, interest, key_field } = match link.value("config_b64") {
            Some(digits) => (BASE64URL_NOPAD.decode(digits.trim().trim_end_matches('=').as_bytes()).ok())
                .and_then(|json| serde_json::from_slice(&json).ok())
                .ok_or_else(|| {
                    LinkError::invalid(
                        "config_b64",
                        "expected JSON with role, name, interest and key_field, in URL-safe base64",
                    )
                })?,
            None => Given {
                role: value("ROLE"),
                name: value("NAME"),
                interest: value("INTEREST"),
                key_field: value("KEY"),
            },
        };
        if role.trim().is_empty() {
            return Err(LinkError::missing("ROLE", ROLES));
        }
        let kind = Kind::parse(&role).map_err(|rule| LinkError::invalid("ROLE", rule))?;
        if name.is_empty() {
            return Err(LinkError::missing("NAME", "it names the role's consumers and states"));
        }
        check_name(&name).map_err(|rule| LinkError::invalid("NAME", rule))?;
        let (start, types) = match kind {
            Kind::ProcessManager => {
                let rule =
                    r#"expected JSON such as {"start":"ordered","advance":["paid"],"stop":["shipped"]}"#;
                let Lifetime { start, advance, stop } =
                    serde_json::from_str(&interest).map_err(|_| LinkError::invalid("INTEREST", rule))?;
                (Some(snake_case(start.trim())), [vec![start], advance, stop].concat())
            }
            _ => (None, values::list(&interest)),
        };
        if types.is_empty() && kind != Kind::Aggregate {
            return Err(LinkError::missing(
                "INTEREST",
                "it lists the types of event to hear, joined by commas",
            ));
        }
        let interest = types.iter().map(|name| snake_case(name.trim())).collect();
        Ok(Some(Self { kind, name, key_field: key_field.trim().to_owned(), interest, start }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn read(values: &[(&str, &str)]) -> Result<Option<Role>, String> {
        Role::read(&values::link(values)).map_err(|error| error.to_string())
    }

    #[test]
    fn a_role_may_come_as_values_or_in_base64() {
        let interest = r#"{"start":"OrderPlaced","advance":[],"stop":["shipped"]}"#;
        let plain =
            read(&[("role", " Process_Manager"), ("NAME", "orders"), ("KEY", "id"), ("INTEREST", interest)]);
        let json = serde_json::json!({ "role": "process_manager", "name": "orders", "key_field": "id", "interest": interest });
        assert_eq!(read(&[("config_b64", &BASE64URL_NOPAD.encode(json.to_string().as_bytes()))]), plain);
        assert_eq!(plain.unwrap().unwrap().interest, ["order_placed", "shipped"]);
        assert!(read(&[("NAME", "a")]).unwrap_err().contains("ROLE is missing"));
        assert!(read(&[("ROLE", "projector"), ("NAME", "a")]).unwrap_err().contains("INTEREST is missing"));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_name_that_is_taken_cannot_change_a_subject(name in "[ab.*> /\n]{0,4}", interest in ".{0,8}") {
            let role = read(&[("ROLE", "aggregate"), ("NAME", &name), ("INTEREST", &interest)]);
            prop_assert_eq!(role.is_ok(), !name.is_empty() && name.chars().all(char::is_alphabetic));
        }
    }
}
