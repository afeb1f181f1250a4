//! The environment variables that `wash` reads, as Compose, Kubernetes, `.env` files and CI secrets deliver them.
//!
//! They are put into their plain form once, before anything reads them, so every flag's variable follows the same
//! rules.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use clap::error::{ContextKind, ContextValue};
use clap::{ArgMatches, Command, CommandFactory};

use crate::cli::Cli;
use crate::output::note;

/// Without these a host permits more, so an empty one is more likely a missing secret than a choice.
const REFUSED_IF_EMPTY: [(&str, &str); 2] = [
    ("WASMCLOUD_TRUSTED_ISSUERS", "run the actors of any account"),
    ("WASMCLOUD_POLICY_TOPIC", "ask no policy service"),
];
/// Without these, another key is used than the one that was meant.
const WARNED_OF_IF_EMPTY: [&str; 4] =
    ["WASMCLOUD_CLUSTER_SEED", "WASMCLOUD_SECRETS_SEED", "WASH_ISSUER_KEY", "WASH_SUBJECT_KEY"];
/// Without these, a connection may go without TLS.
const TLS: [&str; 4] =
    ["WASMCLOUD_TLS_CA_FILE", "WASMCLOUD_NATS_TLS", "WASMCLOUD_CTL_TLS", "WASMCLOUD_RPC_TLS"];
/// A command would act on another lattice without this.
const LATTICE: &str = "WASMCLOUD_LATTICE";
/// Variables that need each other. One that is empty stays, if another of its group has a value.
const GROUPS: [&[&str]; 3] = [
    &["WASMCLOUD_OCI_REGISTRY", "WASMCLOUD_OCI_REGISTRY_USER", "WASMCLOUD_OCI_REGISTRY_PASSWORD"],
    &["WASH_REG_USER", "WASH_REG_PASSWORD"],
    &["WASMCLOUD_NATS_USER", "WASMCLOUD_NATS_PASSWORD"],
];
/// What `wash` reads beside the variables with its own prefixes and OpenTelemetry's.
const SHARED: [&str; 3] = ["DOCKER_CONFIG", "NATS_HOST", "NATS_PORT"];
/// An empty label is a label.
const LABEL: &str = "WASMCLOUD_LABEL_";

/// Every variable as the process got it. Those that are meant for a manifest or a guest are taken from here.
pub static GIVEN: LazyLock<BTreeMap<String, String>> = LazyLock::new(|| {
    std::env::vars_os()
        .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
        .collect()
});

fn is_needed_by_another(name: &str) -> bool {
    let has_value = |other: &&str| GIVEN.get(*other).is_some_and(|value| !plain(other, value).is_empty());
    GROUPS.iter().any(|group| group.contains(&name) && group.iter().any(has_value))
}

/// Rewrites our variables in their plain form, and gives the names of those that it removed because they were empty.
///
/// It must be called before any thread is started.
#[allow(unsafe_code)]
pub fn tidy() -> Vec<String> {
    let mut empty = Vec::new();
    for (name, given) in GIVEN.iter().filter(|(name, _)| is_ours(name)) {
        let value = plain(name, given);
        let is_empty = value.is_empty() && !name.starts_with(LABEL) && !is_needed_by_another(name);
        if is_empty || is_service_link(name, &value) {
            // SAFETY: the process has only this thread, so nothing reads the environment meanwhile.
            unsafe { std::env::remove_var(name) };
            empty.extend(is_empty.then(|| name.to_owned()));
        } else if value != *given && !Path::new(given).exists() {
            // A file or directory that has the very name that was given stays in use.
            // SAFETY: as above.
            unsafe { std::env::set_var(name, value) };
        }
    }
    empty
}

fn is_ours(name: &str) -> bool {
    let has_prefix =
        ["WASH_", "WASMCLOUD_", "WASMCOULD_", "OTEL_"].iter().any(|prefix| name.starts_with(prefix));
    (has_prefix || SHARED.contains(&name)) && !name.contains('=')
}

/// Kubernetes gives every pod `<SERVICE>_PORT=tcp://…` for each service of its namespace, such as one called `nats`.
fn is_service_link(name: &str, value: &str) -> bool {
    name.ends_with("_PORT") && ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme))
}

/// The value that was meant by `given`.
fn plain(name: &str, given: &str) -> String {
    let line = given.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    // Spaces and quotes may be a part of these.
    if name.starts_with(LABEL) || name.ends_with("_PASSWORD") || name.ends_with("_TOKEN") {
        return line.to_owned();
    }
    // `docker run --env-file` keeps the quotes that a shell would remove.
    let value = line.trim();
    let unquoted = ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
    let value = unquoted.unwrap_or(value).trim();
    if value.contains([',', '\n']) && takes_list(&Cli::command(), name) {
        let items = value.split([',', '\n']).map(str::trim).filter(|item| !item.is_empty());
        return items.map(expand_home).collect::<Vec<_>>().join(",");
    }
    expand_home(value)
}

/// Only a shell replaces the `~` at the start of a path.
fn expand_home(value: &str) -> String {
    let path = value.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    path.as_deref().and_then(Path::to_str).unwrap_or(value).to_owned()
}

fn takes_list(command: &Command, name: &str) -> bool {
    flag_of(command, name).is_some_and(|flag| flag.get_value_delimiter().is_some())
        || command.get_subcommands().any(|subcommand| takes_list(subcommand, name))
}

fn flag_of<'c>(command: &'c Command, variable: &str) -> Option<&'c clap::Arg> {
    command.get_arguments().find(|flag| flag.get_env().is_some_and(|name| name == variable))
}

/// Warns of, or refuses, those `empty` variables whose absence matters to the command in `matches`.
pub fn check_empty(empty: &[String], command: &Command, matches: &ArgMatches) -> Result<(), String> {
    if let Some((name, matches)) = matches.subcommand() {
        return command.find_subcommand(name).map_or(Ok(()), |command| check_empty(empty, command, matches));
    }
    let is_missed = |name: &&String| {
        flag_of(command, name).is_some_and(|flag| matches.value_source(flag.get_id().as_str()).is_none())
    };
    for name in empty.iter().filter(is_missed) {
        if let Some((_, effect)) = REFUSED_IF_EMPTY.iter().find(|(known, _)| known == name) {
            return Err(format!("{name} is empty; give it a value or, for the host to {effect}, unset it"));
        }
        if name == LATTICE && !matches!(command.get_name(), "host" | "up") {
            return Err(format!(
                "{name} is empty; give it a value or, to use the lattice of the context, unset it"
            ));
        }
        if TLS.contains(&name.as_str()) {
            note(format!("warning: {name} is empty, so it does not make the connection to NATS demand TLS"));
        }
        if WARNED_OF_IF_EMPTY.contains(&name.as_str()) {
            note(format!("warning: {name} is empty, so the default key is used"));
        }
    }
    Ok(())
}

/// Names the variable that gave the value which `error` refuses, because the parser names only its flag.
pub fn blame(error: &clap::Error, commands: &[&Command]) -> Option<String> {
    let (ContextValue::String(refused), ContextValue::String(value)) =
        (error.get(ContextKind::InvalidArg)?, error.get(ContextKind::InvalidValue)?)
    else {
        return None;
    };
    let long = refused.strip_prefix("--")?.split([' ', '[', '=']).next();
    let mut flags = commands.iter().flat_map(|command| command.get_arguments());
    let name = flags.find(|flag| flag.get_long() == long)?.get_env()?;
    std::env::var(name).ok().filter(|given| given == value)?;
    let fix = match error.to_string().contains("boolean") {
        true => "set it to true or false",
        false => "correct or unset it",
    };
    Some(format!("the value comes from the variable {}; {fix}", name.display()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn a_list_may_have_spaces_or_a_line_for_each_item() {
        for given in ["a:1, b:2", "a:1\r\nb:2\r\n", "\"a:1,b:2,\""] {
            assert_eq!(plain("WASMCLOUD_OCI_ALLOWED_INSECURE", given), "a:1,b:2");
        }
        assert_eq!(plain("WASH_HOME", "/a, b"), "/a, b");
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_value_survives_its_delivery(value in "[a-z0-9/.é]{0,8}", quote in "[\"']?", end in " ?(\r|\n|\r\n)?") {
            prop_assert_eq!(plain("WASMCLOUD_LATTICE", &format!("{quote}{value}{quote}{end}")), value);
        }

        #[test]
        fn a_password_loses_only_its_line_end(password in "[ -~]{0,8}", end in "(\r|\n|\r\n)?") {
            prop_assert_eq!(plain("WASH_REG_PASSWORD", &format!("{password}{end}")), password);
        }
    }
}
