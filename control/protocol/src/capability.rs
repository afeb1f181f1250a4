//! What a built-in provider says of itself, so that manifests and commands need not know any by name.

use crate::StringMap;
use crate::shape::Name;
use crate::text::{excerpt, nearest};

/// What the reference of every built-in provider starts with.
pub const SCHEME: &str = "builtin://";

/// What an actor claims, and a link names, in order to use a capability.
#[derive(Debug, Clone, Copy)]
pub struct Contract {
    /// Such as `wasmcloud:keyvalue`.
    pub id: &'static str,
    /// The WIT interfaces, without versions, for which a component needs that claim and link.
    pub interfaces: &'static [&'static str],
}

impl Contract {
    /// Whether `name` is one of its interfaces, in any version, or the package of one.
    pub fn covers(&self, name: &str) -> bool {
        self.interfaces.iter().any(|interface| Name::new(interface).is_covered_by(Name::new(name).path))
    }
}

/// The description of a provider that is compiled into a host.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ProviderInfo {
    /// What starts it, such as `builtin://httpserver`.
    pub reference: &'static str,
    /// The reference without its scheme.
    pub name: &'static str,
    /// The public key that links name.
    pub key: &'static str,
    /// The contract that it serves.
    pub contract: Contract,
    /// One line that says what it does.
    pub about: &'static str,
    /// The repositories whose images it stands in for, at any tag.
    pub images: &'static [&'static str],
    /// What a `WorkloadDeployment` calls it under `backend`.
    pub backend: Option<&'static str>,
    /// The link values that it reads.
    pub values: &'static [LinkValue],
}

impl ProviderInfo {
    /// `reference` starts with [`SCHEME`], and `key` is a public key from `wash keys gen service`.
    pub const fn new(
        reference: &'static str,
        key: &'static str,
        contract: Contract,
        about: &'static str,
    ) -> Self {
        let name = reference.split_at(SCHEME.len()).1;
        Self { reference, name, key, contract, about, images: &[], backend: None, values: &[] }
    }

    /// The same, with [`Self::images`].
    pub const fn with_images(self, images: &'static [&'static str]) -> Self {
        Self { images, ..self }
    }

    /// The same, with a [`Self::backend`].
    pub const fn with_backend(self, backend: &'static str) -> Self {
        Self { backend: Some(backend), ..self }
    }

    /// The same, with [`Self::values`].
    pub const fn with_values(self, values: &'static [LinkValue]) -> Self {
        Self { values, ..self }
    }

    /// The link value called `name`, in any case.
    pub fn value(&self, name: &str) -> Option<&'static LinkValue> {
        self.values.iter().find(|value| value.name.eq_ignore_ascii_case(name))
    }

    /// Whether it does the work of the image `reference`.
    pub fn stands_in_for(&self, reference: &str) -> bool {
        let reference = reference.to_ascii_lowercase();
        let mut schemes = ["oci://", "http://", "https://"].iter();
        let name = schemes.find_map(|scheme| reference.strip_prefix(scheme)).unwrap_or(&reference);
        let mut endings = self.images.iter().filter_map(|image| name.strip_prefix(image));
        endings.any(|ending| ending.is_empty() || ending.starts_with([':', '@']))
    }

    /// A warning for each of `values` that it does not read.
    pub fn unknown(&self, values: &StringMap) -> impl Iterator<Item = String> {
        values.keys().filter(|name| self.value(name).is_none()).map(|name| {
            let known: Vec<&str> = self.values.iter().map(|value| value.name).collect();
            let hint = match nearest(name, known.iter().copied()) {
                Some(meant) => format!("did you mean {meant}?"),
                None if known.is_empty() => format!("{} reads no link values", self.reference),
                None => format!("{} reads only {}", self.reference, known.join(", ")),
            };
            format!("the link value {:?} has no effect; {hint}", excerpt(name, 80))
        })
    }

    /// The same, and one for each value that it would refuse. None repeats a value, as that may be secret.
    pub fn warnings(&self, values: &StringMap) -> impl Iterator<Item = String> {
        self.unknown(values).chain(values.iter().filter_map(|(name, text)| {
            let value = self.value(name)?;
            Some(format!("the link value {} is not valid: {}", value.name, (value.check)(text).err()?))
        }))
    }
}

/// One setting that a link can give its provider.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct LinkValue {
    /// Such as `PORT`. A link may spell it in any case.
    pub name: &'static str,
    /// What it means, and its default.
    pub help: &'static str,
    /// Says what was expected, if a text is wrong on any host. It reads no file.
    pub check: fn(&str) -> Result<(), String>,
}

impl LinkValue {
    /// A value that may be any text.
    pub const fn new(name: &'static str, help: &'static str) -> Self {
        Self { name, help, check: |_| Ok(()) }
    }

    /// The same, with a [`Self::check`].
    pub const fn checked(self, check: fn(&str) -> Result<(), String>) -> Self {
        Self { check, ..self }
    }
}
