//! The bucket of applications, and this host's copy of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use espalier_protocol::Subjects;
use espalier_protocol::text::printable;
use espalier_scheduler::{App, Documents, FORMAT, Record, Release, State};
use espalier_store::{Batch, Bucket, JetStream, StoreError, Watcher};
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::lattice::json;

const RECORD: &str = "APP_";
const STATE: &str = "STATE_";
/// How long a write may take to come back through the watch before the host stops waiting for it.
const ECHO: Duration = Duration::from_secs(1);

/// What is stored of one application. Either part is `None` if this version cannot read it.
#[derive(Clone)]
pub(super) struct Entry {
    pub record: Option<Arc<Record>>,
    pub state: Option<Arc<State>>,
    pub state_revision: u64,
}

#[derive(Default)]
pub(super) struct Mirror {
    pub entries: BTreeMap<String, Entry>,
    revision: u64,
}

pub(crate) struct AppStore {
    bucket: Bucket,
    pub(super) copy: watch::Sender<Mirror>,
}

impl Entry {
    pub fn serving(&self) -> Option<&Release> {
        self.record.as_ref()?.wanted.as_ref()?;
        self.state.as_ref()?.serving.as_ref()
    }

    pub fn app(&self) -> Option<App> {
        Some(App { record: Record::clone(self.record.as_ref()?), state: State::clone(self.state.as_ref()?) })
    }
}

impl AppStore {
    /// Returns once the copy is complete. The task that keeps it so goes into `tasks`.
    pub async fn open(
        jetstream: &JetStream,
        subjects: &Subjects,
        tasks: &mut JoinSet<()>,
    ) -> Result<Arc<Self>, StoreError> {
        let bucket = Bucket::open(jetstream, &subjects.applications_bucket(), Duration::ZERO).await?;
        let (stored, mut watcher) = Watcher::start(bucket.clone()).await?;
        let app_store = Arc::new(Self { bucket, copy: watch::Sender::default() });
        app_store.apply(&stored);
        let shared = app_store.clone();
        tasks.spawn(async move {
            loop {
                shared.apply(&watcher.next().await);
            }
        });
        Ok(app_store)
    }

    /// Every application that can be read.
    pub fn apps(&self) -> BTreeMap<String, App> {
        self.copy
            .borrow()
            .entries
            .iter()
            .filter_map(|(name, entry)| Some((name.clone(), entry.app()?)))
            .collect()
    }

    pub fn is_deployed(&self, name: &str) -> bool {
        self.copy
            .borrow()
            .entries
            .get(name)
            .and_then(|entry| entry.record.as_ref())
            .is_some_and(|record| record.wanted.is_some())
    }

    /// What serves for the application `name`, if it is deployed.
    pub(super) fn serving(&self, name: &str) -> Option<Release> {
        self.copy.borrow().entries.get(name)?.serving().cloned()
    }

    /// How far the leader has got with the application `name`. It is blank if that is not known.
    pub(super) fn state(&self, name: &str) -> Arc<State> {
        self.copy.borrow().entries.get(name).and_then(|entry| entry.state.clone()).unwrap_or_default()
    }

    fn apply(&self, batch: &Batch) {
        self.copy.send_modify(|copy| {
            copy.revision = batch.revision;
            for change in &batch.changes {
                let Some(name) = change.key.strip_prefix(RECORD).or(change.key.strip_prefix(STATE)) else {
                    continue;
                };
                let blank =
                    || Entry { record: Some(Arc::default()), state: Some(Arc::default()), state_revision: 0 };
                let entry = copy.entries.entry(name.to_owned()).or_insert_with(blank);
                let bytes = change.value.as_deref();
                let warn = |why: &String| tracing::warn!("leaving an application alone: {}", printable(why));
                match change.key.starts_with(RECORD) {
                    // Without its record, nothing says what is wanted, which is not to say that nothing is.
                    true => entry.record = bytes.and_then(|_| read(name, bytes).inspect_err(warn).ok()),
                    false => {
                        (entry.state, entry.state_revision) =
                            (read(name, bytes).inspect_err(warn).ok(), change.revision)
                    }
                }
            }
        });
    }

    /// The record as JetStream has it now, and its revision. It is blank if there is none.
    pub(super) async fn record(&self, name: &str) -> Result<(Record, u64), String> {
        let (bytes, revision) =
            self.bucket.get(&format!("{RECORD}{name}")).await.map_err(|error| error.to_string())?;
        Ok((read(name, bytes.as_deref())?, revision))
    }

    /// Stores `record`, and says so, unless someone else has written it since `revision`.
    pub(super) async fn swap_record(
        &self,
        name: &str,
        mut record: Record,
        revision: u64,
    ) -> Result<bool, String> {
        record.format = FORMAT;
        let written = self.bucket.swap(&format!("{RECORD}{name}"), json(&record), revision).await;
        let Some(revision) = written.map_err(|error| error.to_string())? else { return Ok(false) };
        let mut copy = self.copy.subscribe();
        let _ = tokio::time::timeout(ECHO, async {
            copy.wait_for(|copy| copy.revision >= revision).await.is_ok()
        })
        .await;
        Ok(true)
    }

    /// Gives the new revision, or `None` if someone else has written it since `revision`.
    pub(super) async fn swap_state(
        &self,
        name: &str,
        state: &State,
        revision: u64,
    ) -> Result<Option<u64>, StoreError> {
        let mut state = state.clone();
        state.format = FORMAT;
        self.bucket.swap(&format!("{STATE}{name}"), json(&state), revision).await
    }

    pub(super) async fn documents(&self, name: &str, id: &str) -> Result<Documents, String> {
        match self.bucket.get_unchanging(&documents_key(name, id)).await.map_err(|error| error.to_string())? {
            (None, _) => Err(format!("that version of {name:?} has lost its manifest; put it again")),
            (bytes, _) => read(name, bytes.as_deref()),
        }
    }

    /// Stores the documents of a version, or without any removes them.
    pub(super) async fn put_documents(
        &self,
        name: &str,
        id: &str,
        documents: Option<&Documents>,
    ) -> Result<(), String> {
        let key = documents_key(name, id);
        let written = match documents {
            Some(documents) => self.bucket.put(&key, json(documents)).await,
            None => self.bucket.purge(&key).await,
        };
        written.map(drop).map_err(|error| error.to_string())
    }
}

fn documents_key(name: &str, id: &str) -> String {
    format!("MANIFEST_{id}.{name}")
}

pub(super) fn unreadable(name: &str) -> String {
    format!("what is stored of {name:?} is not in a form that this version reads; upgrade this host")
}

fn read<T: DeserializeOwned + Default>(name: &str, bytes: Option<&[u8]>) -> Result<T, String> {
    let Some(bytes) = bytes else { return Ok(T::default()) };
    let value =
        serde_json::from_slice::<serde_json::Value>(bytes).ok().filter(|value| value["format"] == FORMAT);
    value.and_then(|value| serde_json::from_value(value).ok()).ok_or_else(|| unreadable(name))
}
