//! A file of manifests, and the local files that it names.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use espalier_claims::Sealer;
use espalier_client::{Client, Error};
use espalier_manifest::{ParsedFile, ReadContext};
use espalier_protocol::StringMap;
use espalier_protocol::capability::ProviderInfo;
use espalier_protocol::text::with_causes;
use espalier_protocol::values::Kind;
use espalier_registry::{Source, digest, read_file};
use espalier_store::{Artifacts, JetStream};
use serde_json::Value;

use crate::output::note;
use crate::{args, capabilities};

/// What becomes of an image that is a file.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Files {
    /// It goes into the lattice's own store.
    Sent,
    /// The host reads it by its path.
    Local,
    /// Nothing, so it need not have been built yet.
    #[default]
    Unused,
}

pub struct ManifestFile {
    pub name: String,
    pub reading: ParsedFile,
    /// The files that it names and that are not there, if that is no error.
    pub absent: Vec<String>,
    /// By digest.
    artifacts: BTreeMap<String, Bytes>,
}

#[derive(Default)]
struct LocalContext {
    directory: PathBuf,
    default_name: String,
    variables: Option<StringMap>,
    files: Files,
    /// If it is given, no file is read: each is among these, by its name, with the reference that it was stored under.
    stored: Option<StringMap>,
    absent: RefCell<Vec<String>>,
    artifacts: RefCell<BTreeMap<String, Bytes>>,
}

/// The built-in provider that `reference` starts on a host with the default settings.
pub fn builtin(reference: &str) -> Option<ProviderInfo> {
    capabilities().find(reference).map(|builtin| builtin.info)
}

impl ReadContext for LocalContext {
    fn image(&self, given: &str) -> Result<String, String> {
        let Some(path) = given.strip_prefix("file://").or(given.starts_with(['.', '/']).then_some(given))
        else {
            if builtin(given).is_none() && given.starts_with("builtin://") {
                return Err(format!("the built-in providers are {}", capabilities().references()));
            }
            let checked = if builtin(given).is_some() { Ok(()) } else { given.parse::<Source>().map(drop) };
            return checked.map(|()| given.to_owned()).map_err(|error| error.to_string());
        };
        if let Some(stored) = &self.stored {
            let name = path.rsplit('/').next().unwrap_or(path);
            return stored
                .get(name)
                .cloned()
                .ok_or_else(|| format!("add the file {name} beside the manifest"));
        }
        let path: PathBuf = self.directory.join(path).components().collect();
        if self.files != Files::Sent {
            self.absent.borrow_mut().extend((!path.is_file()).then(|| path.display().to_string()));
            return Ok(format!("file://{}", path.display()));
        }
        let bytes = read_file(&path).map_err(|error| {
            format!("{}; build it, or give its path from the manifest's directory", with_causes(&error))
        })?;
        let digest = digest(&bytes);
        let reference = Source::stored(&path.file_name().unwrap_or_default().to_string_lossy(), &digest);
        self.artifacts.borrow_mut().insert(digest, bytes);
        Ok(reference)
    }

    fn providers(&self) -> Vec<ProviderInfo> {
        capabilities().providers().copied().collect()
    }

    fn provider(&self, reference: &str) -> Option<ProviderInfo> {
        builtin(reference)
    }

    fn variables(&self) -> Option<&StringMap> {
        self.variables.as_ref()
    }

    fn default_name(&self) -> &str {
        &self.default_name
    }
}

impl ManifestFile {
    /// For `-`, it reads standard input. If it `expands`, `${NAME}` stands for an environment variable.
    pub fn read(path: &Path, expands: bool, files: Files) -> Result<Self> {
        let is_input = path == Path::new("-");
        let text = args::text_file(if is_input { Path::new("/dev/stdin") } else { path })?;
        let stem =
            path.file_stem().filter(|_| !is_input).map_or("host".into(), |stem| stem.to_string_lossy());
        let words: Vec<&str> = stem
            .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .filter(|word| !word.is_empty())
            .collect();
        // A file of variables with Windows line ends leaves this at the end of each value.
        let variable =
            |(name, value): (&String, &String)| (name.clone(), value.trim_end_matches('\r').to_owned());
        // Input that comes through /dev/stdin or a shell's <(…) has no directory of its own.
        let place =
            if path.starts_with("/dev") && !path.starts_with("/dev/shm") { Path::new("-") } else { path };
        let context = LocalContext {
            directory: std::path::absolute(place)?.parent().map(Path::to_owned).unwrap_or_default(),
            default_name: Some(words.join("-"))
                .filter(|name| (1..=128).contains(&name.len()))
                .unwrap_or("host".to_owned()),
            variables: expands.then(|| crate::environment::GIVEN.iter().map(variable).collect()),
            files,
            ..LocalContext::default()
        };
        Ok(Self::new(path.display().to_string(), &text, context))
    }

    /// One that is in no file. `stored` has the reference of each file that it names, by the last part of its path.
    pub fn given(text: &str, stored: StringMap) -> Self {
        let context =
            LocalContext { default_name: "host".to_owned(), stored: Some(stored), ..LocalContext::default() };
        Self::new("the manifest".to_owned(), text, context)
    }

    fn new(name: String, text: &str, context: LocalContext) -> Self {
        let reading = espalier_manifest::read(text, &context);
        Self { name, reading, absent: context.absent.into_inner(), artifacts: context.artifacts.into_inner() }
    }

    /// The content of the file that `reference` stands for, if this has read it.
    pub fn artifact(&self, reference: &str) -> Option<&Bytes> {
        if let Ok(Source::Stored(digest)) = reference.parse() { self.artifacts.get(&digest) } else { None }
    }

    /// Fails with all its problems if any is an error, and otherwise tells its warnings.
    pub fn sound(self) -> Result<Self> {
        let lines: Vec<String> =
            self.reading.problems.iter().map(|problem| problem.describe(&self.name)).collect();
        if !self.reading.is_sound() {
            bail!("{} is not a valid manifest:\n{}", self.name, lines.join("\n"));
        }
        lines.iter().for_each(note);
        Ok(self)
    }

    /// For each application, its manifest and then its sets. `sealer` is asked for only if there is a secret to seal.
    pub fn documents(&self, sealer: impl FnOnce() -> Result<Sealer>) -> Result<Vec<Vec<Value>>> {
        let needs_key = self.reading.sets.iter().any(|set| set.name.kind == Kind::Secret && !set.is_sealed);
        let sealer = needs_key.then(sealer).transpose()?;
        let seal = |name: &str, values: &StringMap| {
            sealer.as_ref().map(|sealer| sealer.seal(name, values)).unwrap_or_default()
        };
        let documents = self.reading.manifests.iter().enumerate().map(|(index, manifest)| {
            [manifest.document.clone()]
                .into_iter()
                .chain(self.reading.sets_of(index).map(|set| set.document(seal)))
                .collect()
        });
        Ok(documents.collect())
    }

    /// Sends the files that it names to the lattice's own store, in the JetStream `domain` or else the hosts'.
    pub async fn upload(&self, client: &Client, domain: Option<&str>) -> Result<()> {
        if self.artifacts.is_empty() {
            return Ok(());
        }
        let store = artifact_store(client, domain).await?;
        for (digest, bytes) in &self.artifacts {
            store.put(digest, bytes).await.with_context(|| format!("cannot send a file of {}", self.name))?;
        }
        Ok(())
    }
}

/// The lattice's own store of files, in the JetStream `domain` or else the hosts'.
pub async fn artifact_store(client: &Client, domain: Option<&str>) -> Result<Artifacts> {
    let hosts_domain = match client.open_artifacts().await {
        Err(Error::NoHosts(_)) if !client.hosts().await?.is_empty() => {
            bail!("classic hosts cannot be sent files; push them to a registry, and name those images")
        }
        domain => domain?,
    };
    let jetstream = JetStream::new(client.connection().clone(), domain.or(hosts_domain.as_deref()));
    Ok(Artifacts::new(jetstream, client.subjects()))
}
