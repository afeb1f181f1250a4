//! Projects, which are directories that build into one guest: `wash new`, `wash build` and `wash wit`.

mod build;
mod compile;
mod componentize;
mod files;
mod new;
mod outputs;
mod toolchain;
mod wit;

use std::net::SocketAddr;
use std::path::PathBuf;

use espalier_protocol::StringMap;

pub use self::build::{Build, Signed, build, sign};
pub use self::componentize::Roles;
pub use self::new::New;
pub use self::toolchain::Missing;
pub use self::wit::Wit;

/// What a project's file says, in either format. Every path is absolute.
#[derive(Debug, Clone, Default)]
pub struct Project {
    pub directory: PathBuf,
    /// The file that it was read from.
    file: PathBuf,
    /// Where results go.
    output: PathBuf,
    pub identity: Identity,
    /// Whether it is a classic actor, and so stays a core module.
    is_classic: bool,
    recipe: Recipe,
    /// Variables for the programs that build it.
    variables: StringMap,
    target: Option<Target>,
    wit: PathBuf,
    world: Option<String>,
    /// Where WIT packages come from, by their namespace, name or whole name.
    sources: StringMap,
    skips_fetch: bool,
    destination: Option<PathBuf>,
    /// Whether a signed copy goes beside the file that its command makes.
    signs_beside_artifact: bool,
    pub dev: DevSettings,
    /// Whether a build has a process group of its own, which ends with it and which Ctrl-C does not reach.
    pub builds_apart: bool,
}

impl Project {
    /// The files and directories that building it writes.
    pub fn products(&self) -> Vec<PathBuf> {
        let compiled = match &self.recipe {
            Recipe::Rust { target_directory, .. } => target_directory.clone(),
            Recipe::Command { artifact, .. } => Some(artifact.clone()),
            Recipe::Go(_) | Recipe::TinyGo(_) => None,
        };
        let signed = self.signed_files(compiled.as_deref());
        [self.output.clone(), self.wit.join("deps")].into_iter().chain(compiled).chain(signed).collect()
    }

    /// The files and directories that its settings name as sources, inside its directory or not.
    pub fn inputs(&self) -> Vec<PathBuf> {
        let wit = self.sources.values().filter_map(|source| self.local(source));
        [self.directory.clone(), self.file.clone(), self.wit.clone()].into_iter().chain(wit).collect()
    }
}

/// What goes into a guest's claims.
#[derive(Debug, Clone, Default)]
pub struct Identity {
    pub name: String,
    version: Option<String>,
    revision: Option<i32>,
    /// Without any, a component claims what it imports and exports.
    claims: Option<Vec<String>>,
    alias: Option<String>,
    tags: Vec<String>,
    key_directory: Option<PathBuf>,
}

impl Identity {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }
}

/// How sources become WebAssembly. A path is that of the compiler, if the project names one.
#[derive(Debug, Clone)]
enum Recipe {
    Rust { cargo: Option<PathBuf>, target_directory: Option<PathBuf>, is_debug: bool },
    Go(Option<PathBuf>),
    TinyGo(Option<PathBuf>),
    Command { line: String, artifact: PathBuf },
}

impl Default for Recipe {
    fn default() -> Self {
        Self::Rust { cargo: None, target_directory: None, is_debug: false }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Target {
    Bare,
    Preview1,
    Preview2,
}

/// What `wash dev` gives the guest.
#[derive(Debug, Clone, Default)]
pub struct DevSettings {
    /// One that cannot be read is an error only for `wash dev`.
    pub address: Option<Result<SocketAddr, String>>,
    pub variables: StringMap,
    pub config: StringMap,
    pub companions: Vec<Companion>,
}

/// A further guest that `wash dev` runs.
#[derive(Debug, Clone, Default)]
pub struct Companion {
    pub name: Option<String>,
    /// A built file, or another project.
    pub path: PathBuf,
    pub variables: StringMap,
    pub config: StringMap,
}
