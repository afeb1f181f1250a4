//! What a component imports and exports, and whether one's import fits another's export.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

#[expect(deprecated)]
pub use crate::compat::{Shape, ShapeQuery, contracts};

/// The name of an interface, such as `wasi:http/types@0.2.0`, taken apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Name<'a> {
    /// All before the version.
    pub path: &'a str,
    /// The version, or empty.
    pub version: &'a str,
}

impl<'a> Name<'a> {
    /// Any text is a name.
    pub fn new(name: &'a str) -> Self {
        let (path, version) = name.split_once('@').unwrap_or((name, ""));
        Self { path, version }
    }

    /// Such as `wasi:http`.
    pub fn package(self) -> &'a str {
        self.path.split('/').next().unwrap_or_default()
    }

    /// Whether both name one interface, in versions that may stand for each other if their types agree.
    pub fn fits(self, other: Name<'_>) -> bool {
        let is_open = self.version.is_empty() || other.version.is_empty();
        self.path == other.path && (is_open || self.track() == other.track())
    }

    /// Whether a link for `contract`, an interface or a whole package, is for this interface.
    pub fn is_covered_by(self, contract: &str) -> bool {
        contract == self.path || contract == self.package()
    }

    /// The version up to its first number that is not zero.
    fn track(self) -> &'a str {
        let release = self.version.split(['-', '+']).next().unwrap_or_default();
        let rest = release.trim_start_matches("0.");
        &release[..release.len() - rest.len() + rest.find('.').unwrap_or(rest.len())]
    }
}

/// The functions of one interface.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Interface {
    /// Each function's types, in a text that is equal exactly if they are.
    pub functions: BTreeMap<String, String>,
    /// A function or resource that cannot leave its instance, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource: Option<String>,
}

/// What the lattice knows of a component. Classic actors have none.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InterfaceTypes {
    /// The version of this record.
    pub format: u32,
    /// The imports that other actors must serve, by name.
    pub imports: BTreeMap<String, Interface>,
    /// The exports, by name. Functions outside any interface are under the empty name.
    pub exports: BTreeMap<String, Interface>,
}

impl Default for InterfaceTypes {
    fn default() -> Self {
        Self { format: FORMAT, imports: BTreeMap::new(), exports: BTreeMap::new() }
    }
}

impl InterfaceTypes {
    /// Whether this version can rely on it.
    pub fn is_readable(&self) -> bool {
        self.format == FORMAT
    }

    /// The export that could serve the import `name`.
    pub fn export(&self, name: &str) -> Option<&Interface> {
        let fitting = || self.exports.iter().find(|(export, _)| Name::new(export).fits(Name::new(name)));
        self.exports.get(name).or_else(|| Some(fitting()?.1))
    }

    /// Why a link for `contract` cannot join `caller` to `callee`, as far as either is known.
    pub fn check_link(contract: &str, caller: Option<&Self>, callee: Option<&Self>) -> Result<(), String> {
        let covered = |name: &&String| Name::new(name).is_covered_by(contract);
        let Some(callee) = callee else { return Ok(()) };
        let Some(caller) = caller else {
            let mut exports = callee.exports.keys().filter(covered).peekable();
            exports.peek().ok_or_else(|| callee.lacks(contract))?;
            return exports.try_for_each(|name| check_resources(name, &callee.exports[name]));
        };
        for name in caller.imports.keys().filter(covered) {
            let export = callee.export(name).ok_or_else(|| callee.lacks(name))?;
            for (function, wanted) in &caller.imports[name].functions {
                match export.functions.get(function) {
                    Some(offered) if offered == wanted => {}
                    Some(offered) => {
                        return Err(format!(
                            "the types of {name} differ: {function} is imported as {wanted}, and exported as \
                             {offered}; build both from the same WIT"
                        ));
                    }
                    None => {
                        return Err(format!(
                            "the types of {name} differ: {function} is imported, and not exported; build both \
                             from the same WIT"
                        ));
                    }
                }
            }
        }
        match caller.imports.keys().any(|name| covered(&name)) {
            true => Ok(()),
            false => Self::check_link(contract, None, Some(callee)),
        }
    }

    fn lacks(&self, name: &str) -> String {
        let exports: Vec<&str> =
            self.exports.keys().map(String::as_str).filter(|name| !name.is_empty()).collect();
        let exports = if exports.is_empty() { "no interface".to_owned() } else { exports.join(", ") };
        format!("the target does not export {name}; it exports {exports}")
    }
}

/// Fails if the interface `name` cannot be served over a link.
pub fn check_resources(name: &str, interface: &Interface) -> Result<(), String> {
    match &interface.resource {
        Some(item) => Err(format!(
            "{name} has a resource, stream or future (in {item}), which a link cannot carry between instances or \
             hosts; pass plain values, or compose the two components into one"
        )),
        None => Ok(()),
    }
}

/// `espalier.shape`: asks for the [`InterfaceTypes`] of an actor. The reply is the shape, or null.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct InterfaceTypesQuery {
    /// The actor's key.
    pub actor_id: String,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_fit_up_to_their_first_number_that_is_not_zero() {
        let fits = |a: &str, b: &str| Name::new(&format!("a:b/c{a}")).fits(Name::new(&format!("a:b/c{b}")));
        for (a, b) in
            [("@1.0.0", "@1.9.2"), ("@0.2.0-draft", "@0.2.12"), ("", "@3.0.0"), ("@0.0.1", "@0.0.1")]
        {
            assert!(fits(a, b) && fits(b, a), "{a} {b}");
        }
        for (a, b) in
            [("@1.0.0", "@2.0.0"), ("@0.2.0", "@0.20.0"), ("@0.0.1", "@0.0.2"), ("@1.0.0", "@10.0.0")]
        {
            assert!(!fits(a, b) && !fits(b, a), "{a} {b}");
        }
    }
}
