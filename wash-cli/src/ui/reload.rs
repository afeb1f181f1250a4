//! Files that the dashboard watches, to update their actors when they change.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use espalier_protocol::command::Update;
use espalier_protocol::text::with_causes;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::task::AbortHandle;

use super::Access;
use crate::ctl::Names;

const POLL: Duration = Duration::from_millis(200);
const MAX_WATCHES: usize = 64;

/// A signed module on this machine. No other file is ever sent to the lattice by its path.
pub(super) struct Module {
    pub actor: String,
    name: String,
    bytes: Bytes,
}

impl Module {
    pub async fn read(path: &Path) -> Result<Self> {
        let path = path.to_owned();
        tokio::task::spawn_blocking(move || {
            let shown = path.display();
            ensure!(path.is_file(), "{shown} is not a file on the machine of `wash ui`; give its whole path");
            let bytes = espalier_registry::read_file(&path)?;
            ensure!(bytes.starts_with(b"\0asm"), "{shown} is not WebAssembly");
            let claims = espalier_claims::module::verify(&bytes).with_context(|| format!("cannot use {shown}"))?;
            let claims = claims.with_context(|| {
                format!("{shown} is not signed, so each change would make it another actor; sign it with `wash build` or `wash claims sign`")
            })?;
            Ok(Self { actor: claims.subject, name: path.file_name().unwrap_or_default().to_string_lossy().into_owned(), bytes })
        })
        .await?
    }

    pub async fn store(&self, access: &Access) -> Result<String> {
        access.store(&self.name, self.bytes.clone()).await
    }
}

struct Watch {
    actor: String,
    reloads: u64,
    /// Why the latest change is not what runs.
    error: Option<String>,
    task: AbortHandle,
}

#[derive(Default)]
pub(super) struct Reloads(Mutex<BTreeMap<PathBuf, Watch>>);

impl Reloads {
    pub fn check_room(&self) -> Result<()> {
        ensure!(
            self.0.lock().len() < MAX_WATCHES,
            "the dashboard watches its limit of {MAX_WATCHES} files; stop watching one"
        );
        Ok(())
    }

    pub fn watch(self: &Arc<Self>, access: Arc<Access>, path: PathBuf, actor: String) {
        let mut watches = self.0.lock();
        let task = tokio::spawn(self.clone().follow(access, path.clone(), actor.clone())).abort_handle();
        watches
            .insert(path, Watch { actor, reloads: 0, error: None, task })
            .iter()
            .for_each(|former| former.task.abort());
    }

    pub fn unwatch(&self, path: &Path) {
        self.0.lock().remove(path).iter().for_each(|watch| watch.task.abort());
    }

    pub fn list(&self) -> Value {
        let show = |(path, watch): (&PathBuf, &Watch)| json!({ "path": path.to_string_lossy(), "actor": watch.actor, "reloads": watch.reloads, "error": watch.error });
        self.0.lock().iter().map(show).collect()
    }

    /// The first round catches a change since the start, and an actor that was already running other code.
    async fn follow(self: Arc<Self>, access: Arc<Access>, path: PathBuf, actor: String) {
        let mut loaded = None;
        let mut seen = None;
        loop {
            let now = stamp(&path).await;
            // A file that is being written is left until it stands still.
            if std::mem::replace(&mut seen, now) == now && now.is_some() && now != loaded {
                loaded = now;
                let outcome = reload(&access, &path, &actor).await;
                self.0.lock().entry(path.clone()).and_modify(|watch| {
                    watch.reloads += u64::from(matches!(outcome, Ok(true)));
                    watch.error = outcome.err().map(|error| with_causes(error.as_ref()));
                });
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

async fn stamp(path: &Path) -> Option<(SystemTime, u64, u64)> {
    let file = tokio::fs::metadata(path).await.ok()?;
    Some((file.modified().ok()?, file.len(), file.ino()))
}

/// Says whether any host had other code.
async fn reload(access: &Access, path: &Path, actor: &str) -> Result<bool> {
    let module = Module::read(path).await?;
    ensure!(
        module.actor == actor,
        "it is now signed as {}, another actor; sign it with its former key",
        module.actor
    );
    let names = Names::new(&access.client);
    let mut copies = Vec::new();
    for inventory in names.inventories().await? {
        let running = inventory.actors.iter().find(|running| running.id == actor);
        copies.extend(running.map(|running| {
            (inventory.host_id.clone(), inventory.friendly_name.clone(), running.image_ref.clone())
        }));
    }
    ensure!(!copies.is_empty(), "no host runs its actor; start it again");
    let reference = module.store(access).await?;
    let mut failures = Vec::new();
    copies.retain(|(.., image)| *image != reference);
    for (host_id, name, _) in copies.clone() {
        let update = Update {
            host_id,
            actor_id: actor.to_owned(),
            new_actor_ref: reference.clone(),
            ..Update::default()
        };
        let failure = access.client.update_actor(update).await.err();
        failures.extend(failure.map(|error| format!("on {name}, {}", with_causes(&error))));
    }
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    Ok(!copies.is_empty())
}
