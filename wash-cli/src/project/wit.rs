//! `wash wit fetch`: the packages that a project's WIT names, put into its `deps`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use serde_json::json;
use wit_component::{DecodedWasm, WitPrinter};
use wit_parser::{PackageName, UnresolvedPackageGroup};

use super::Project;
use crate::output::Report;
use crate::registry::Access;
use crate::{args, home};

macro_rules! packages {
    ($($name:literal),+) => { [$(include_str!(concat!("../../../interfaces/wit/", $name, ".wit"))),+] };
}

/// WASI itself, which needs no network. Nor do the capabilities' packages.
const WASI: [&str; 7] = packages!("cli", "clocks", "filesystem", "http", "io", "random", "sockets");
/// The embedded WASI is version 0.2 with this last number.
const PATCH: u64 = 12;
const REGISTRIES: [(&str, &str); 2] =
    [("wasi", "ghcr.io/webassembly/wasi"), ("wasmcloud", "ghcr.io/wasmcloud/interfaces")];

/// Work with a project's WIT
#[derive(Subcommand)]
#[command(after_help = "Example:\n  wash wit fetch")]
pub enum Wit {
    /// Put the packages that it names into wit/deps. Those that hosts serve need no network
    #[command(alias = "deps", after_help = "Example:\n  wash wit fetch hello")]
    Fetch {
        /// The project's directory, or its file
        #[arg(default_value = ".")]
        project: PathBuf,
        #[command(flatten)]
        access: Access,
    },
}

impl Wit {
    pub async fn run(self) -> Result<Report> {
        let Self::Fetch { project, access } = self;
        let project = Project::read(&project)?;
        ensure!(project.wit.is_dir(), "the project has no WIT: {} is missing", project.wit.display());
        let fetched = project.fetch_wit(&access).await?;
        let text = if fetched.is_empty() {
            "Nothing is missing.".to_owned()
        } else {
            format!("Fetched {}", fetched.join(", "))
        };
        Ok(Report::new(
            text,
            json!({ "fetched": fetched, "directory": project.wit.join("deps").to_string_lossy() }),
        ))
    }
}

/// One package, as files with their names.
type Files = Vec<(String, String)>;

impl Project {
    /// Gives the packages that it wrote. One that is there stays, unless its source is a path.
    pub(super) async fn fetch_wit(&self, access: &Access) -> Result<Vec<String>> {
        let deps = self.wit.join("deps");
        let entries = fs::read_dir(&deps).into_iter().flatten().flatten().map(|entry| entry.path());
        let present: Vec<_> =
            entries.filter_map(|path| Some((parse(&read_files(&path).ok()?).ok()?, path))).collect();
        let mut wanted = needs(&parse(&read_files(&self.wit)?)?);
        let mut seen = BTreeSet::new();
        let mut fetched = Vec::new();
        while let Some(name) = wanted.pop() {
            if !seen.insert(name.to_string()) {
                continue;
            }
            let source = self.source(&name);
            let directory = deps.join(name.to_string().replace([':', '@'], "-"));
            let path = source.and_then(|(_, source)| self.local(source));
            let has = |group: &UnresolvedPackageGroup| {
                [&group.main].into_iter().chain(&group.nested).any(|package| package.name == name)
            };
            let group = match present
                .iter()
                .find(|(group, place)| has(group) && (path.is_none() || *place != directory))
            {
                Some((group, _)) => group.clone(),
                None => {
                    let files = {
                        // An archive or a Git repository cannot be fetched, but may hold what is at hand.
                        let is_foreign = source.is_some_and(|(_, source)| {
                            source.starts_with("git+")
                                || [".git", ".tar.gz", ".tgz"].iter().any(|ending| source.ends_with(ending))
                        });
                        match (path, embedded(&name).filter(|_| source.is_none() || is_foreign)) {
                            (Some(path), _) => read_files(&path),
                            _ if directory.exists() => read_files(&directory)
                                .and_then(|files| parse(&files))
                                .and_then(|other| bail!("it holds {}", other.main.name))
                                .with_context(|| format!("mend or remove {}", directory.display())),
                            (_, Some(text)) => Ok(vec![("package.wit".to_owned(), text)]),
                            _ if is_foreign => Err(anyhow::anyhow!(
                                "an archive or a Git repository cannot be its source; give a path or an OCI repository"
                            )),
                            _ => pull(&name, source, access).await,
                        }
                    };
                    let files = files.with_context(|| format!("cannot fetch the WIT package {name}"))?;
                    let group = parse(&files)?;
                    ensure!(
                        has(&group),
                        "the source of the WIT package {name} holds {} in its place",
                        group.main.name
                    );
                    fetched.extend(write_files(&directory, &files)?.then(|| name.to_string()));
                    group
                }
            };
            wanted.extend(needs(&group));
        }
        fetched.sort();
        Ok(fetched)
    }

    /// The closest of the project's sources, and whether it is for just this package.
    fn source(&self, name: &PackageName) -> Option<(bool, &str)> {
        let targets = [name.to_string(), format!("{}:{}", name.namespace, name.name), name.namespace.clone()];
        targets.iter().find_map(|target| Some((target.contains(':'), self.sources.get(target)?.as_str())))
    }

    pub(super) fn local(&self, source: &str) -> Option<PathBuf> {
        let path = source.strip_prefix("file://").or(source.starts_with(['.', '/']).then_some(source))?;
        Some(self.directory.join(path))
    }
}

fn embedded(name: &PackageName) -> Option<String> {
    let version = name.version.as_ref()?;
    let is_served =
        (version.major, version.minor) == (0, 2) && version.patch <= PATCH && version.pre.is_empty();
    let capabilities = crate::capabilities().iter().filter_map(|capability| capability.wit);
    WASI.into_iter().chain(capabilities).find_map(|text| {
        // The published wasi:blobstore names this version of wasi:io, and so do bindings that were made for it.
        let wasi = if is_served { version.to_string() } else { "0.2.1".to_owned() };
        let text = text.replace(&format!("@0.2.{PATCH}"), &format!("@{wasi}"));
        let is_later = |line: &&str| version.patch < PATCH && line.contains("exit-with-code");
        text.contains(&format!("package {name};"))
            .then(|| text.lines().filter(|line| !is_later(line)).flat_map(|line| [line, "\n"]).collect())
    })
}

async fn pull(name: &PackageName, source: Option<(bool, &str)>, access: &Access) -> Result<Files> {
    let known = REGISTRIES.iter().find(|(namespace, _)| *namespace == name.namespace);
    let repository = match (source, known) {
        (Some((true, repository)), _) => repository.to_owned(),
        (Some((false, prefix)), _) => {
            format!("{}/{}/{}", prefix.trim_end_matches('/'), name.namespace, name.name)
        }
        (None, Some((_, prefix))) => format!("{prefix}/{}", name.name),
        (None, None) => bail!(
            "no source is known for it; name a path or a registry under [[registry.pull.sources]] in wasmcloud.toml, or wit.sources in .wash/config.yaml"
        ),
    };
    let has_tag = repository.rsplit('/').next().is_some_and(|last| last.contains(':'));
    let image = match &name.version {
        _ if has_tag => repository,
        Some(version) => format!("{repository}:{}", version.to_string().replace('+', "_")),
        None => bail!("it has no version to ask a registry for; give it one, or a path as its source"),
    };
    print(&access.fetch(&image.parse()?).await?.bytes)
}

/// The text of a package in the binary format.
fn print(wasm: &[u8]) -> Result<Files> {
    let DecodedWasm::WitPackage(resolve, package) = wit_component::decode(wasm)? else {
        bail!("it is a component, not a WIT package")
    };
    let mut printer = WitPrinter::default();
    printer.print(&resolve, package, &[])?;
    Ok(vec![("package.wit".to_owned(), printer.output.to_string())])
}

/// The package in the file or directory `path`.
fn read_files(path: &Path) -> Result<Files> {
    let is = |path: &Path, ending: &str| path.extension().is_some_and(|extension| extension == ending);
    if is(path, "wasm") {
        return print(&espalier_registry::read_file(path)?);
    }
    let mut paths = vec![path.to_owned()];
    if path.is_dir() {
        paths =
            fs::read_dir(path)?.flatten().map(|entry| entry.path()).filter(|path| is(path, "wit")).collect();
        paths.sort();
    }
    ensure!(!paths.is_empty(), "{} has no .wit file", path.display());
    let read = |path: &PathBuf| {
        Ok((path.file_name().unwrap_or_default().to_string_lossy().into_owned(), args::text_file(path)?))
    };
    paths.iter().map(read).collect()
}

fn parse(files: &Files) -> Result<UnresolvedPackageGroup> {
    let mut sources = wit_parser::SourceMap::default();
    files.iter().for_each(|(name, text)| sources.push_str(name, text));
    sources
        .parse()
        .map_err(|(sources, error)| anyhow::anyhow!("the WIT is not valid: {}", error.render(&sources)))
}

fn needs(group: &UnresolvedPackageGroup) -> Vec<PackageName> {
    let packages = || [&group.main].into_iter().chain(&group.nested);
    let named = packages().flat_map(|package| package.foreign_deps.keys());
    named.filter(|name| packages().all(|own| own.name != **name)).cloned().collect()
}

/// Makes `files` all the WIT that `directory` holds, and says whether that changed anything.
fn write_files(directory: &Path, files: &Files) -> Result<bool> {
    if read_files(directory).is_ok_and(|present| present == *files) {
        return Ok(false);
    }
    for (stale, _) in read_files(directory).unwrap_or_default() {
        fs::remove_file(directory.join(stale))?;
    }
    fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
    files
        .iter()
        .try_for_each(|(name, text)| home::write(&directory.join(name), text.as_bytes(), 0o666))
        .map(|()| true)
}

#[test]
fn every_version_of_wasi_0_2_is_at_hand() {
    for patch in 0..=PATCH {
        let world = format!(
            "package a:b; world w {{ include wasi:http/proxy@0.2.{patch}; include wasi:cli/command@0.2.{patch}; }}"
        );
        let main = parse(&vec![("w.wit".into(), world)]).unwrap();
        let mut wanted = needs(&main);
        let mut groups = Vec::<UnresolvedPackageGroup>::new();
        while let Some(name) = wanted.pop() {
            if groups.iter().all(|group| group.main.name != name) {
                groups.push(parse(&vec![("p.wit".into(), embedded(&name).unwrap())]).unwrap());
                wanted.extend(needs(groups.last().unwrap()));
            }
        }
        assert_eq!(groups.len(), 7);
        wit_parser::Resolve::default().push_groups(main, groups).unwrap();
    }
}
