//! Noticing that a project's files have changed.
//!
//! It looks at them again and again, which works on any file system. Contents decide, so a build that
//! writes the same generated file each time does not set itself off.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use espalier_protocol::hex_sha256;

use super::rebuilds::Rebuilds;
use crate::project::Project;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// What builds and package managers write, even if no `.gitignore` says so.
const GENERATED: [&str; 7] =
    ["build", "target", "dist", "node_modules", "__pycache__", "Cargo.lock", "package-lock.json"];
/// A larger file is judged by its size and time alone.
const MAX_HASHED: u64 = 4 << 20;

/// Each file's time and size, and a digest.
type Files = BTreeMap<PathBuf, ((Option<SystemTime>, u64), String)>;

#[derive(Default)]
pub struct Sources {
    tree: Tree,
    /// The directories of the local packages that builds have used.
    packages: BTreeSet<PathBuf>,
    rebuilds: Rebuilds,
}

/// What is watched, and how it was at the last look.
#[derive(Default, Clone)]
struct Tree {
    roots: BTreeSet<PathBuf>,
    /// What does not count inside those.
    outputs: Vec<PathBuf>,
    files: Files,
}

impl Sources {
    /// From now on, a change is a difference from how `project` and its companions are now.
    pub async fn watch(&mut self, project: &Project, companions: &[Project]) {
        let projects = || companions.iter().chain([project]);
        // A companion's file counts even in a directory that is not watched, such as `target`.
        let files = project.dev.companions.iter().map(|companion| companion.path.clone());
        let roots = projects().flat_map(Project::inputs).chain(files).chain(self.packages.iter().cloned());
        self.tree.roots = roots.map(|root| canonical(&root)).collect();
        self.tree.outputs = projects().flat_map(Project::products).map(|output| canonical(&output)).collect();
        self.look().await;
    }

    /// Also watches the `packages` that a build has turned out to use.
    pub async fn add_packages(&mut self, packages: &[PathBuf]) {
        self.packages.extend(packages.iter().cloned());
        let is_new = |package: &PathBuf| !self.tree.roots.contains(package);
        let roots: BTreeSet<PathBuf> =
            packages.iter().map(|package| canonical(package)).filter(is_new).collect();
        self.tree.roots.extend(roots.iter().cloned());
        // A file that was watched already keeps its earlier state, so that a save during the build is noticed.
        for (path, state) in self.files_in(roots).await {
            self.tree.files.entry(path).or_insert(state);
        }
    }

    /// Takes `file` as it is now for unchanged, because it is about to be loaded. The build may have made it.
    pub async fn accept(&mut self, file: &Path) {
        let files = self.files_in([canonical(file)].into()).await;
        self.tree.files.extend(files);
    }

    async fn files_in(&self, roots: BTreeSet<PathBuf>) -> Files {
        let part = Tree { roots, outputs: self.tree.outputs.clone(), files: Files::new() };
        tokio::task::spawn_blocking(move || part.read()).await.unwrap_or_default()
    }

    /// Returns once another build is needed, and an editor has had time to finish writing.
    pub async fn changed(&mut self) {
        let during_build = self.look().await;
        let mut is_needed = self.rebuilds.is_needed(during_build);
        loop {
            let changed = self.look().await;
            if is_needed && changed.is_empty() {
                return;
            }
            is_needed |= !changed.is_empty();
            self.rebuilds.saved(&changed);
        }
    }

    /// The files that differ from the last look.
    async fn look(&mut self) -> BTreeSet<PathBuf> {
        let tree = self.tree.clone();
        let started = std::time::Instant::now();
        let Ok(files) = tokio::task::spawn_blocking(move || tree.read()).await else {
            return BTreeSet::new();
        };
        let before = std::mem::replace(&mut self.tree.files, files);
        let now = &self.tree.files;
        let differs = |path: &&PathBuf| {
            before.get(*path).map(|(_, digest)| digest) != now.get(*path).map(|(_, digest)| digest)
        };
        let changed = before.keys().chain(now.keys()).filter(differs).cloned().collect();
        // A large project is looked at less often.
        tokio::time::sleep(POLL_INTERVAL.max(4 * started.elapsed()).min(20 * POLL_INTERVAL)).await;
        changed
    }
}

/// `path` without `..` or links, so that it can be compared. It need not exist yet.
fn canonical(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => canonical(parent).join(name),
        _ => path.to_owned(),
    })
}

impl Tree {
    fn read(&self) -> Files {
        let mut files = Files::new();
        for root in &self.roots {
            let mut walk = ignore::WalkBuilder::new(root);
            let outputs = self.outputs.clone();
            walk.hidden(false).require_git(false).parents(false).filter_entry(move |entry| {
                let name = entry.file_name().to_string_lossy();
                let is_hidden = name.starts_with('.') && name != ".wash" && name != ".cargo";
                let is_generated = entry.depth() == 1 && GENERATED.contains(&&*name) || name == "__pycache__";
                !(is_hidden
                    || name.ends_with('~')
                    || is_generated
                    || outputs.iter().any(|output| output == entry.path()))
            });
            for path in walk.build().flatten().map(ignore::DirEntry::into_path) {
                let Some(metadata) = fs::metadata(&path).ok().filter(fs::Metadata::is_file) else { continue };
                let stamp = (metadata.modified().ok(), metadata.len());
                let digest = match self.files.get(&path) {
                    Some((known, digest)) if *known == stamp => digest.clone(),
                    _ if stamp.1 > MAX_HASHED => format!("{stamp:?}"),
                    _ => hex_sha256(&[&fs::read(&path).unwrap_or_default()]),
                };
                files.insert(path, (stamp, digest));
            }
        }
        files
    }
}
