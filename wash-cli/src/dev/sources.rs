//! Noticing that a project's files have changed.
//!
//! It looks at them again and again, which works on any file system. Contents decide, so a build that
//! writes the same generated file each time does not set itself off.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use espalier_protocol::hex_sha256;

use crate::project::Project;

const LOOK: Duration = Duration::from_millis(50);
/// What builds and package managers write, even if no `.gitignore` says so.
const GENERATED: [&str; 7] =
    ["build", "target", "dist", "node_modules", "__pycache__", "Cargo.lock", "package-lock.json"];
/// A larger file is judged by its size and time alone.
const MAX_HASHED: u64 = 4 << 20;

/// Each file's time and size, and a digest.
type Files = BTreeMap<PathBuf, ((Option<SystemTime>, u64), String)>;

#[derive(Default, Clone)]
pub struct Sources {
    roots: Vec<PathBuf>,
    /// What does not count inside those.
    outputs: Vec<PathBuf>,
    files: Files,
}

impl Sources {
    /// From now on, a change is a difference from how `project` and its companions are now.
    pub async fn watch(&mut self, project: &Project, companions: &[Project]) {
        let projects = || companions.iter().chain([project]);
        self.roots = projects().map(|project| project.directory.clone()).collect();
        self.roots.extend(
            project
                .dev
                .companions
                .iter()
                .filter_map(|companion| companion.path.canonicalize().ok())
                .filter(|path| path.is_file() && !path.starts_with(&project.directory)),
        );
        self.outputs = projects().flat_map(Project::products).collect();
        self.look().await;
    }

    /// Returns once something has changed, and an editor has had time to finish writing.
    pub async fn changed(&mut self) {
        while !self.look().await {}
        while self.look().await {}
    }

    /// Whether anything differs from the last look.
    async fn look(&mut self) -> bool {
        let (before, started) = (self.clone(), std::time::Instant::now());
        let Ok(files) = tokio::task::spawn_blocking(move || before.read()).await else { return false };
        let digests = |files: &Files| {
            files.iter().map(|(path, (_, digest))| (path.clone(), digest.clone())).collect::<Vec<_>>()
        };
        let differs = digests(&files) != digests(&self.files);
        self.files = files;
        // A large project is looked at less often.
        tokio::time::sleep(LOOK.max(4 * started.elapsed()).min(20 * LOOK)).await;
        differs
    }

    fn read(&self) -> Files {
        let mut files = Files::new();
        for root in &self.roots {
            let (mut walk, outputs) = (ignore::WalkBuilder::new(root), self.outputs.clone());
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
