//! The commands and flags of wash 1.x and 2. Each either works here, or is refused with its equivalent.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::Command;
use clap::error::{ContextKind, ContextValue, ErrorKind};

use crate::output::note;

/// A command of ours, and another name for its last word. Help does not list these.
const ALIASES: [(&str, &str); 16] = [
    ("claims token actor", "component"),
    ("completions", "completion"),
    ("config put", "create"),
    ("ctx", "context"),
    ("ctx", "contexts"),
    ("get inventory", "inventories"),
    ("keys", "key"),
    ("label", "tag"),
    ("link", "links"),
    ("reg", "docker"),
    ("reg", "oci"),
    ("scale actor", "component"),
    ("start actor", "component"),
    ("stop actor", "component"),
    ("update actor", "component"),
    ("wit fetch", "deps"),
];

/// Stands for a word too many, which is neither a flag nor a command.
const EXTRA_WORD: &str = "…";
const PUT_LINK: &str = "a link names its actor, its provider and one contract, whichever end makes the calls, and \
                        takes --config: `wash link put hello httpserver wasmcloud:httpserver --config settings`";
const DELETE_LINK: &str =
    "a link is named by its actor and contract: `wash link del hello wasmcloud:keyvalue`";
const CONFIGURE: &str = "an actor gets values from `wash config put --entity hello greeting=Hi`, and a provider \
                         from its link: `wash link put hello keyvalue wasmcloud:keyvalue --config settings`";
const ONE_BY_ONE: &str = "name each application; `wash app list` shows them";

/// The last words of a command, the words that it refuses, and what to do.
const EQUIVALENTS: &[(&str, &[&str], &str)] = &[
    ("wash", &["capture"], "calls are not recorded; `wash spy hello` prints them as they happen"),
    ("wash", &["plugin"], "there are no plugins; `wash run tool.wasm` runs a WASI program"),
    ("app delete", &["--all-undeployed"], ONE_BY_ONE),
    ("app undeploy", &["--all"], ONE_BY_ONE),
    ("app validate", &["--check-image-refs"], "`wash reg ping example.com/hello:1.0` checks one image"),
    ("build", &["--sign-only"], "`wash claims sign build/hello.wasm` signs what is built"),
    ("dev", &["--work-dir"], "give the directory by itself: `wash dev hello`"),
    (
        "down",
        &["--purge-jetstream"],
        "`wash down` keeps the data, which is under ~/.wash/nats until you delete it",
    ),
    ("link del", &[EXTRA_WORD, "--all", "--force"], DELETE_LINK),
    ("link put", &["--interface", "--interfaces", "--source-config", "--target-config"], PUT_LINK),
    (
        "new",
        &["--git", "--subfolder", "--branch", "--path"],
        "use `git clone`, or `wash new hello --template rust`",
    ),
    (
        "pull",
        &[EXTRA_WORD],
        "name the file with a flag: `wash pull example.com/hello:1.0 --destination hello.wasm`",
    ),
    ("pull", &["-r", "--registry"], "the registry starts the reference: `wash pull example.com/hello:1.0`"),
    (
        "push",
        &["-r", "--registry"],
        "the registry starts the reference: `wash push example.com/hello:1.0 h.wasm`",
    ),
    (
        "actor",
        &["--allow-update"],
        "`wash update actor hello example.com/hello:2.0` replaces an actor's code",
    ),
    ("actor", &["--config"], CONFIGURE),
    ("start provider", &["--config"], CONFIGURE),
    ("up", &["--wadm-manifest"], "run `wash up -d`, and then `wash app deploy wadm.yaml`"),
    ("up", &["--multi-local"], "no flag is needed: each `wash up -d` starts another host"),
    ("up", &["--max-execution-time-ms", "--max-time-ms"], "use `wash up --call-timeout-ms 60000`"),
    ("up", &["--ctl-tls-ca-file", "--rpc-tls-ca-file"], "use `wash up --tls-ca-file ca.pem`"),
    ("up", &["--nats-version"], "name the server's program: `wash up --nats-server ./nats-server`"),
    (
        "up",
        &["--nats-config-file", "--nats-remote-url"],
        "start NATS yourself, and then `wash up --nats-connect-only`",
    ),
    (
        "up",
        &["--wasmcloud-version", "--wadm-version"],
        "the host and the scheduler are part of wash; leave it out",
    ),
    (
        "up",
        &["--secrets-topic"],
        "the lattice keeps secrets itself: `wash secrets put database --file URL=url.txt`",
    ),
    (
        "wit",
        &["build", "publish"],
        "encode the package with `wasm-tools component wit --wasm`, and publish it with \
                                    `wash push example.com/acme/shop:1.0.0 shop.wasm`",
    ),
];

/// `tree`, which also takes the other names of its commands.
pub fn with_aliases(tree: Command) -> Command {
    let add_all = |parent: Command| {
        ALIASES.into_iter().fold(parent, |parent, (path, alias)| add_alias(parent, path, alias))
    };
    add_all(tree).mut_subcommand("ctl", add_all)
}

/// It changes nothing if `command` has no such `path` below it.
fn add_alias(command: Command, path: &str, alias: &'static str) -> Command {
    let (first, rest) = path.split_once(' ').unwrap_or((path, ""));
    match rest {
        _ if command.find_subcommand(first).is_none() => command,
        "" => command.mut_subcommand(first, |last| last.alias(alias)),
        _ => command.mut_subcommand(first, |below| add_alias(below, rest, alias)),
    }
}

/// What to do in place of the word that `error` refuses, after `commands`.
pub fn equivalent(error: &clap::Error, commands: &[&Command]) -> Option<String> {
    let refused = match error.kind() {
        ErrorKind::InvalidSubcommand => error.get(ContextKind::InvalidSubcommand),
        ErrorKind::UnknownArgument => error.get(ContextKind::InvalidArg),
        _ => None,
    };
    let ContextValue::String(word) = refused? else { return None };
    let is_extra = error.kind() == ErrorKind::UnknownArgument && !word.starts_with('-');
    let word = if is_extra { EXTRA_WORD } else { word };
    let names: Vec<&str> = commands.iter().map(|command| command.get_name()).collect();
    let (.., advice) = EQUIVALENTS.iter().find(|(command, words, _)| {
        words.contains(&word) && names.ends_with(&Vec::from_iter(command.split(' ')))
    })?;
    Some((*advice).to_owned())
}

/// Whether `word` has the form of the id that wash 1.x gives to what it starts.
fn is_id(word: &str) -> bool {
    word.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)) && !Path::new(word).is_file()
}

/// Whether two words are a reference and then an id, and not an actor and then a reference.
pub fn is_reference_and_id(first: &str, second: &str) -> bool {
    (first.contains(':') || Path::new(first).is_file()) && is_id(second)
}

/// Tells the user that the `id` after a reference names nothing here. Any other word there is a mistake.
pub fn ignore_id(id: &str) -> Result<()> {
    ensure!(
        is_id(id),
        "there is a word too many after the reference; give one reference, and flags for the rest"
    );
    note(
        "warning: the id after the reference has no effect; other commands take the key or the name that `wash get inventory` shows",
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::Cli;

    fn read(line: &str) -> Result<Cli, String> {
        Cli::read(line.split(' ').map(Into::into).collect(), &[]).map_err(|error| error.to_string())
    }

    #[test]
    fn each_alias_is_the_command_that_it_stands_for() {
        for (path, alias) in ALIASES {
            let parents = path.rsplit_once(' ').map_or(String::new(), |(parents, _)| format!("{parents} "));
            assert_eq!(
                read(&format!("wash {parents}{alias} -h")).err(),
                read(&format!("wash {path} -h")).err()
            );
        }
    }

    #[test]
    fn each_refusal_names_an_equivalent_that_is_a_command() {
        for (command, words, advice) in EQUIVALENTS {
            for word in *words {
                let line = match (*command, *word) {
                    ("wash", _) => format!("wash {word}"),
                    ("actor", _) => format!("wash start component {word}"),
                    (_, EXTRA_WORD) => format!("wash {command} a b c"),
                    _ => format!("wash {command} {word}"),
                };
                assert!(read(&line).err().unwrap().contains(advice), "{line}");
            }
            for advised in advice.split('`').filter(|part| part.starts_with("wash ")) {
                assert_eq!(read(advised).err(), None);
            }
        }
    }
}
