//! `wash ctx`.

mod store;

use std::io::{IsTerminal, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use espalier_protocol::StringMap;
use espalier_protocol::text::boolean;
use serde_json::{Value, json};

pub use self::store::Context;
use self::store::Contexts;
use crate::output::Report;
use crate::{args, home};

/// Keep the addresses and logins of lattices under names, for --context
#[derive(Args)]
#[command(after_help = "Example:\n  wash ctx new prod ctl_host=nats.example.com lattice=prod")]
pub struct Ctx {
    /// Where contexts are stored [default: $WASH_CONTEXTS, or ~/.wash/contexts]
    #[arg(long, global = true)]
    directory: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List the contexts
    #[command(after_help = "Example:\n  wash ctx list")]
    List,
    /// Make a context
    #[command(
        after_help = "Example:\n  wash ctx new prod ctl_host=nats.example.com ctl_credsfile=prod.creds"
    )]
    New {
        /// Its name
        #[arg(required_unless_present = "interactive")]
        name: Option<String>,
        /// Any of lattice, js_domain, cluster_seed, ctl_tls and tls_ca_file; or ctl_ or rpc_ and then host, port,
        /// jwt, seed, credsfile or timeout
        #[arg(value_name = "SETTING=VALUE")]
        settings: Vec<String>,
        /// Ask for the main settings
        #[arg(short, long)]
        interactive: bool,
    },
    /// Choose the context that applies without --context
    #[command(after_help = "Examples:\n  wash ctx default prod\n  wash ctx default --none")]
    Default {
        /// Its name [default: ask]
        name: Option<String>,
        /// Have no default
        #[arg(long, conflicts_with = "name")]
        none: bool,
    },
    /// Open a context in an editor
    #[command(after_help = "Example:\n  wash ctx edit prod --editor nano")]
    Edit {
        /// Its name [default: ask]
        name: Option<String>,
        /// The editor's command
        #[arg(short, long, env = "EDITOR")]
        editor: String,
    },
    /// Remove a context
    #[command(alias = "delete", after_help = "Example:\n  wash ctx del prod")]
    Del {
        /// Its name [default: ask]
        name: Option<String>,
    },
}

impl Ctx {
    pub fn run(self) -> Result<Report> {
        let contexts = Contexts::at(self.directory.as_deref())?;
        let done = |result: String| Ok(Report::new(&result, json!({ "result": result })));
        let choose = |name: Option<String>| {
            let ask_which = || {
                ensure!(
                    std::io::stdin().is_terminal(),
                    "name a context; `wash ctx list` shows those that exist"
                );
                ask(&format!("Which of {}", contexts.names()?.join(", ")))
            };
            let name = name.map_or_else(ask_which, Ok)?;
            anyhow::Ok((contexts.existing(&name)?, name))
        };
        match self.command {
            Command::List => list(&contexts),
            Command::New { name, settings, interactive } => {
                let name = name.map_or_else(|| ask("name"), Ok)?;
                let mut settings = args::pairs("setting", &settings)?;
                for setting in
                    ["ctl_host", "ctl_port", "ctl_credsfile", "lattice", "js_domain", "cluster_seed"]
                {
                    if interactive && !settings.contains_key(setting) {
                        settings
                            .insert(setting.to_owned(), ask(&format!("{setting} (empty for the default)"))?);
                    }
                }
                done(format!("Made the context {name} in {}", create(&contexts, &name, settings)?.display()))
            }
            Command::Default { none: true, .. } => {
                contexts.set_default(None).and_then(|()| done("There is no default context now".to_owned()))
            }
            Command::Default { name, .. } => {
                let (path, name) = choose(name)?;
                Context::read(&path)?;
                contexts.set_default(Some(&name))?;
                done(format!("The default context is now {name}"))
            }
            Command::Edit { name, editor } => {
                let (path, name) = choose(name)?;
                // As for Git, the editor is a shell command. The path stays an argument of its own.
                let mut shell = std::process::Command::new("sh");
                let status = shell.args(["-c", &format!("{editor} \"$1\""), "sh"]).arg(&path).status();
                ensure!(status.context("cannot run the editor")?.success(), "the editor {editor:?} failed");
                Context::read(&path).context("the file is saved, but cannot be used; edit it again")?;
                done(format!("Edited the context {name}"))
            }
            Command::Del { name } => {
                let (path, name) = choose(name)?;
                std::fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
                if contexts.default_name()?.as_ref() == Some(&name) {
                    contexts.set_default(None)?;
                }
                done(format!("Removed the context {name}"))
            }
        }
    }
}

fn list(contexts: &Contexts) -> Result<Report> {
    let names = contexts.names()?;
    let default = contexts.default_name()?;
    let line = |name: &String| {
        if Some(name) == default.as_ref() { format!("{name} (default)") } else { name.clone() }
    };
    let text = match names.is_empty() {
        true => {
            format!("There are no contexts in {}. `wash ctx new` makes one.", contexts.directory().display())
        }
        false => names.iter().map(line).collect::<Vec<_>>().join("\n"),
    };
    Ok(Report::new(text, json!({ "contexts": names, "default": default })))
}

fn create(contexts: &Contexts, name: &str, settings: StringMap) -> Result<PathBuf> {
    let path = contexts.path(name)?;
    let mut fields = json!(Context { name: Some(name.to_owned()), ..Context::default() });
    for (setting, value) in settings.into_iter().filter(|(_, value)| !value.is_empty()) {
        ensure!(
            fields.get(&setting).is_some_and(Value::is_null),
            "there is no setting {setting:?}; `wash ctx new --help` lists them"
        );
        let invalid = |kind: &str| anyhow!("{setting} must be {kind}");
        fields[&setting] = match setting.rsplit('_').next() {
            Some("port") => value.parse::<u16>().map_err(|_| invalid("a port number"))?.into(),
            Some("timeout") => value.parse::<u32>().map_err(|_| invalid("a number of milliseconds"))?.into(),
            Some("tls") => boolean(&value).ok_or_else(|| invalid("true or false"))?.into(),
            // The context will be used from other directories.
            Some("file" | "credsfile") => std::path::absolute(&value)?.to_string_lossy().into(),
            Some("seed" | "jwt") if std::path::Path::new(&value).is_file() => {
                std::path::absolute(&value)?.to_string_lossy().into()
            }
            _ => value.into(),
        };
    }
    let content = format!("{:#}\n", serde_json::from_value::<Context>(fields)?.to_json());
    if std::fs::read(&path).is_ok_and(|existing| existing != content.as_bytes()) {
        bail!("the context {name} exists; change it with `wash ctx edit {name}`, or remove it first");
    }
    let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(contexts.directory());
    made.with_context(|| format!("cannot make {}", contexts.directory().display()))?;
    home::write(&path, content.as_bytes(), 0o600).map(|()| path)
}

fn ask(question: &str) -> Result<String> {
    let _ = write!(std::io::stderr(), "{}: ", espalier_protocol::text::printable(question));
    let answer =
        std::io::stdin().lines().next().context("the input ended before the question was answered")??;
    Ok(answer.trim().to_owned())
}
