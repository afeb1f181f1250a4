//! What a NATS server's permissions have refused.
//!
//! The server does not answer a refused publication or subscription. It sends an error on the connection that names the
//! subject, and this is where those errors are kept for whoever uses that subject.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::broadcast;

/// How many subjects of each kind are remembered. Guests choose some of them.
const MAX_SUBJECTS: usize = 1024;

/// One refusal, with its subject.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Denial {
    Publish(String),
    Subscribe(String),
}

impl Denial {
    fn parse(error: &str) -> Option<Self> {
        let (action, rest) = error.split_once("Permissions Violation for ")?.1.split_once(" to \"")?;
        // A subject has no space, and its quotes and backslashes are escaped as in JSON.
        let subject: String =
            serde_json::from_str(&format!("\"{}", rest.split(' ').next()?.trim_end_matches('\''))).ok()?;
        match action {
            "Publish" => Some(Self::Publish(subject)),
            "Subscription" => Some(Self::Subscribe(subject)),
            _ => None,
        }
    }
}

#[derive(Default)]
struct Subjects {
    /// Each with the time of its latest refusal.
    publications: BTreeMap<String, Instant>,
    subscriptions: BTreeSet<String>,
}

/// The refusals on one connection.
pub struct Denials {
    subjects: Mutex<Subjects>,
    news: broadcast::Sender<Denial>,
}

impl Default for Denials {
    fn default() -> Self {
        Self { subjects: Mutex::default(), news: broadcast::Sender::new(128) }
    }
}

impl Denials {
    /// Takes note of a server's `error`, if it is a refusal.
    pub(crate) fn record(&self, error: &str) {
        let Some(denial) = Denial::parse(error) else { return };
        let mut subjects = self.subjects.lock();
        if subjects.publications.len() >= MAX_SUBJECTS {
            subjects.publications.clear();
        }
        match denial.clone() {
            Denial::Publish(subject) => drop(subjects.publications.insert(subject, Instant::now())),
            Denial::Subscribe(_) if subjects.subscriptions.len() >= MAX_SUBJECTS => {}
            Denial::Subscribe(subject) => drop(subjects.subscriptions.insert(subject)),
        }
        let _ = self.news.send(denial);
    }

    pub(crate) fn clear(&self) {
        *self.subjects.lock() = Subjects::default();
    }

    /// Forgets a refusal of the subscription `subject`, which is about to be tried again or given up.
    pub(crate) fn forget_subscription(&self, subject: &str) {
        self.subjects.lock().subscriptions.remove(subject);
    }

    /// Each refusal from now on.
    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Denial> {
        self.news.subscribe()
    }

    /// Whether the latest subscription to `subject` was refused.
    pub fn has_subscription(&self, subject: &str) -> bool {
        self.subjects.lock().subscriptions.contains(subject)
    }

    /// Whether a publication on `subject` was refused `within` this time.
    pub fn has_publication(&self, subject: &str, within: Duration) -> bool {
        self.subjects.lock().publications.get(subject).is_some_and(|time| time.elapsed() < within)
    }

    /// The refused subscriptions, and the publications that were refused `within` this time, in words.
    pub fn describe(&self, within: Duration) -> Vec<String> {
        let Subjects { publications, subscriptions } = &*self.subjects.lock();
        let recent = publications.iter().filter(|(_, time)| time.elapsed() < within);
        let publications = recent.map(|(subject, _)| format!("publish on {subject}"));
        subscriptions.iter().map(|subject| format!("subscribe to {subject}")).chain(publications).collect()
    }
}

#[test]
fn a_refusal_gives_its_subject() {
    let parse = |rest: &str| Denial::parse(&format!("Permissions Violation for {rest}"));
    assert_eq!(parse(r#"Publish to "a.b""#), Some(Denial::Publish("a.b".into())));
    assert_eq!(
        parse(r#"Subscription to "a.\"é.>" using queue "q""#),
        Some(Denial::Subscribe("a.\"é.>".into()))
    );
    for odd in ["", "Publish", "Publish to \"", "Publish to \"a\\", r#"Publish with Reply of "a""#] {
        assert_eq!(parse(odd), None, "{odd}");
    }
}
