//! Contexts on disk, as classic `wash` keeps them: one JSON file each, and `default` with a name.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use espalier_protocol::command::parse;
use espalier_protocol::text::boolean;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{args, home};

/// The context that classic `wash` makes by itself, of defaults.
const AUTOMATIC: &str = "host_config";
/// What classic `wash` writes for a timeout that nobody chose.
const CLASSIC_TIMEOUT_MS: u32 = 2000;

/// Where a lattice is, and how to log in to it. Flags and variables override each setting.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Context {
    pub name: Option<String>,
    #[serde(alias = "lattice_prefix", alias = "ctl_lattice_prefix")]
    pub lattice: Option<String>,
    pub js_domain: Option<String>,
    pub cluster_seed: Option<String>,
    pub ctl_host: Option<String>,
    pub ctl_port: Option<u16>,
    pub ctl_jwt: Option<String>,
    pub ctl_seed: Option<String>,
    pub ctl_credsfile: Option<PathBuf>,
    pub ctl_timeout: Option<u32>,
    pub ctl_tls: Option<bool>,
    pub tls_ca_file: Option<PathBuf>,
    pub rpc_host: Option<String>,
    pub rpc_port: Option<u16>,
    pub rpc_jwt: Option<String>,
    pub rpc_seed: Option<String>,
    pub rpc_credsfile: Option<PathBuf>,
    pub rpc_timeout: Option<u32>,
}

impl Context {
    /// The context that `--context` names, or else the default one, or else one with no settings.
    pub fn chosen(flag: Option<&str>) -> Result<Self> {
        let contexts = Contexts::at(None)?;
        match flag {
            Some(path) if path.contains('/') || path.ends_with(".json") => Self::read(path.as_ref()),
            Some(name) => Self::read(&contexts.existing(name)?),
            None => contexts
                .load_default()
                .context("cannot use the default context; choose another with `wash ctx default`"),
        }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let read = |json: String| {
            let mut fields: serde_json::Map<String, Value> = parse(json.as_bytes())?;
            fields.iter_mut().for_each(|(name, value)| unquote(name, value));
            fields.retain(|name, value| {
                *value != "" && !(name.ends_with("_timeout") && *value == CLASSIC_TIMEOUT_MS)
            });
            parse(Value::Object(fields).to_string().as_bytes())
        };
        read(args::json_file(path)?).map_err(|error| {
            anyhow::anyhow!(
                "{} is not a context: {}",
                path.display(),
                error.replace("malformed request: ", "")
            )
        })
    }

    /// The file's content, with every field that classic `wash` requires in the form that it does.
    pub fn to_json(&self) -> Value {
        let mut json = serde_json::json!(self);
        let mut fill = |name: &str, value: Value| {
            if json[name].is_null() {
                json[name] = value;
            }
        };
        ["cluster_seed", "ctl_jwt", "ctl_seed", "rpc_jwt", "rpc_seed"]
            .into_iter()
            .for_each(|name| fill(name, "".into()));
        ["ctl_timeout", "rpc_timeout"].into_iter().for_each(|name| fill(name, CLASSIC_TIMEOUT_MS.into()));
        ["ctl_host", "rpc_host"]
            .into_iter()
            .for_each(|name| fill(name, self.ctl_host.as_deref().unwrap_or("127.0.0.1").into()));
        ["ctl_port", "rpc_port"]
            .into_iter()
            .for_each(|name| fill(name, self.ctl_port.unwrap_or(4222).into()));
        fill("lattice", "default".into());
        json
    }

    /// Whether calls go to the server that takes commands, and so follow it when a flag names another.
    pub fn has_one_server(&self) -> bool {
        (&self.rpc_host, self.rpc_port) == (&self.ctl_host, self.ctl_port)
    }
}

/// Gives a number or a boolean its type, if a template or a script has put it in quotes.
fn unquote(setting: &str, value: &mut Value) {
    let typed = value.as_str().and_then(|text| match setting.rsplit('_').next()? {
        "port" | "timeout" => text.trim().parse::<u32>().ok().map(Value::from),
        "tls" => boolean(text).map(Value::from),
        _ => None,
    });
    if let Some(typed) = typed {
        *value = typed;
    }
}

/// A directory of contexts, which may not exist yet.
pub struct Contexts(PathBuf);

impl Contexts {
    /// `chosen`, `$WASH_CONTEXTS`, or the one in the home.
    pub fn at(chosen: Option<&Path>) -> Result<Self> {
        let chosen =
            chosen.map(Path::to_owned).or_else(|| args::variable(&["WASH_CONTEXTS"]).map(PathBuf::from));
        Ok(Self(chosen.map_or_else(|| home::path("contexts"), Ok)?))
    }

    pub fn directory(&self) -> &Path {
        &self.0
    }

    pub fn path(&self, name: &str) -> Result<PathBuf> {
        let is_plain = !name.is_empty()
            && name.len() <= 200
            && !name.starts_with('.')
            && !name.contains(|c: char| c == '/' || c.is_control());
        ensure!(
            is_plain && name != "index",
            "{name:?} cannot name a context: use a plain file name other than `index`"
        );
        Ok(self.0.join(format!("{name}.json")))
    }

    pub fn existing(&self, name: &str) -> Result<PathBuf> {
        let path = self.path(name)?;
        ensure!(path.exists(), "there is no context {name:?}; `wash ctx list` shows those that exist");
        Ok(path)
    }

    pub fn names(&self) -> Result<Vec<String>> {
        let entries = match std::fs::read_dir(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| format!("cannot read {}", self.0.display()))?,
        };
        let name =
            |entry: std::fs::DirEntry| Some(entry.file_name().to_str()?.strip_suffix(".json")?.to_owned());
        let mut names: Vec<String> =
            entries.flatten().filter_map(name).filter(|name| name != "index").collect();
        names.sort();
        Ok(names)
    }

    /// Older versions of classic `wash` keep it in `index.json`.
    pub fn default_name(&self) -> Result<Option<String>> {
        let current = self.0.join("default");
        let old = self.0.join("index.json");
        let name = match () {
            () if current.exists() => Some(args::text_file(&current)?.trim().to_owned()),
            () if old.exists() => Context::read(&old)?.name,
            () => None,
        };
        Ok(name.filter(|name| !name.is_empty()))
    }

    /// With no name, there is no default.
    pub fn set_default(&self, name: Option<&str>) -> Result<()> {
        let current = self.0.join("default");
        let old = self.0.join("index.json");
        match name.or(self.path(AUTOMATIC)?.exists().then_some(AUTOMATIC)) {
            Some(name) => home::write(&current, name.as_bytes(), 0o644),
            None => [current, old].iter().filter(|file| file.exists()).try_for_each(|file| {
                std::fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))
            }),
        }
    }

    fn load_default(&self) -> Result<Context> {
        let Some(name) = self.default_name()? else { return Ok(Context::default()) };
        let mut context = Context::read(&self.existing(&name)?)?;
        // The defaults in a context that nobody made must not override NATS_HOST and NATS_PORT.
        if name == AUTOMATIC
            && context.has_one_server()
            && (context.ctl_host.as_deref(), context.ctl_port) == (Some("127.0.0.1"), Some(4222))
        {
            context.ctl_host = None;
            context.ctl_port = None;
            context.rpc_host = None;
            context.rpc_port = None;
        }
        Ok(context)
    }
}
