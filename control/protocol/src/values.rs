//! Configuration and secrets: named sets of values, and how guests and links refer to them.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::program::Variables;
use crate::{InvalidName, StringMap};

/// Configuration and secrets have names of their own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// Stored as it is.
    #[default]
    Config,
    /// Sealed before it is sent, and opened only in hosts' memory.
    Secret,
}

impl Kind {
    /// The `wash` command that manages sets of this kind.
    pub fn command(self) -> &'static str {
        if self == Self::Config { "wash config" } else { "wash secrets" }
    }
}

/// Names one set.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SetName {
    /// What it holds.
    pub kind: Kind,
    /// What it is called.
    pub name: String,
}

impl fmt::Display for SetName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the {} {:?}",
            if self.kind == Kind::Config { "configuration" } else { "secret" },
            self.name
        )
    }
}

impl SetName {
    /// Any text is taken; [`Self::check`] says whether it can be stored.
    pub fn new(kind: Kind, name: &str) -> Self {
        Self { kind, name: name.to_owned() }
    }

    /// Checks that the name can be part of a key in a bucket.
    pub fn check(&self) -> Result<(), InvalidName> {
        crate::name::check_dotted("the name", &self.name)
    }

    /// Says that there is no such set, and how to make it.
    pub fn missing(&self) -> String {
        format!("{self} does not exist; make it with `{} put {} KEY=VALUE`", self.kind.command(), self.name)
    }
}

/// Where some of the values of a guest or link come from. In a list of these, the last wins.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    /// The values themselves.
    Literal(Variables),
    /// A stored set, as it is at each moment.
    Named(Reference),
}

/// A use of a stored set.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reference {
    /// Which one.
    pub set: SetName,
    /// The one key to take, and the name to give it. Without this, all are taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pick: Option<(String, String)>,
    /// What goes before each name.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub prefix: String,
    /// Whether the set or the key may be missing.
    pub optional: bool,
}

impl Source {
    /// All of one set.
    pub fn named(kind: Kind, name: &str) -> Self {
        Self::Named(Reference { set: SetName::new(kind, name), ..Reference::default() })
    }

    /// These very values.
    pub fn literal(values: StringMap) -> Self {
        Self::Literal(Variables(values))
    }

    /// `None` for a literal.
    pub fn reference(&self) -> Option<&Reference> {
        if let Self::Named(reference) = self { Some(reference) } else { None }
    }

    /// Its values. `find` gives a set, `None` if there is none, or why it cannot be read.
    pub fn read<'a>(
        &self,
        find: impl FnOnce(&SetName) -> Option<Result<&'a StringMap, String>>,
    ) -> Result<Vec<(String, String)>, String> {
        let Reference { set, pick, prefix, optional } = match self {
            Self::Literal(values) => return Ok(values.0.clone().into_iter().collect()),
            Self::Named(reference) => reference,
        };
        match (find(set).transpose()?, pick) {
            (Some(values), None) => {
                Ok(values.iter().map(|(key, value)| (format!("{prefix}{key}"), value.clone())).collect())
            }
            (Some(values), Some((key, name))) if let Some(value) = values.get(key) => {
                Ok(vec![(name.clone(), value.clone())])
            }
            _ if *optional => Ok(Vec::new()),
            (Some(_), Some((key, _))) => Err(format!(
                "{set} has no key {key:?}; add it with `{} put {}`",
                set.kind.command(),
                set.name
            )),
            (None, _) => Err(set.missing()),
        }
    }
}

/// Adds `layer` to the values of a link, whose names count in any case.
pub fn overlay(values: &mut StringMap, layer: impl IntoIterator<Item = (String, String)>) {
    let layer: StringMap = layer.into_iter().collect();
    let names: std::collections::BTreeSet<String> =
        layer.keys().map(|name| name.to_ascii_lowercase()).collect();
    values.retain(|name, _| !names.contains(&name.to_ascii_lowercase()));
    values.extend(layer);
}

/// `espalier.values.put`: changes one set in one step, and makes it if need be.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SetChange {
    /// Which one.
    #[serde(flatten)]
    pub set: SetName,
    /// Whether its present keys go first.
    pub replace: bool,
    /// Keys to remove.
    pub remove: Vec<String>,
    /// Keys to set. A secret's values are sealed.
    pub values: Variables,
}

/// `espalier.values.get`: asks for one set, or without a name for the keys of all of a kind.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SetQuery {
    /// What they hold.
    pub kind: Kind,
    /// Which one.
    pub name: Option<String>,
}

/// The reply to a [`SetQuery`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetList {
    /// Each set, by its name. A secret's values are sealed, and all are empty in a list.
    pub sets: BTreeMap<String, Variables>,
}

#[test]
fn a_source_gives_its_part_of_a_set_or_says_what_is_missing() {
    let stored = StringMap::from([("a".to_owned(), "1".to_owned())]);
    let read = |name: &str, pick: Option<&str>, optional| {
        let pick = pick.map(|key| (key.to_owned(), "X".to_owned()));
        let reference =
            Reference { set: SetName::new(Kind::Secret, name), pick, prefix: "P_".into(), optional };
        let values = Source::Named(reference).read(|set| (set.name == "db").then_some(Ok(&stored)));
        values.map(|values| format!("{values:?}")).unwrap_or_else(|why| why)
    };
    assert_eq!(read("db", None, false), r#"[("P_a", "1")]"#);
    assert_eq!(read("db", Some("a"), false), r#"[("X", "1")]"#);
    assert_eq!([read("db", Some("b"), true), read("none", None, true)], ["[]", "[]"]);
    assert!(read("db", Some("b"), false).contains("has no key \"b\""));
    assert!(read("none", None, false).contains("wash secrets put none"));
}
