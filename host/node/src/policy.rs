//! Asking a policy service, and remembering what it said.
//!
//! No lock is held while the service is asked, and callers with one question share one request.
//! A failure to answer is a refusal, and is not remembered.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use async_nats::Message;
use espalier_client::{Connection, Listener};
use espalier_protocol::CallErrorKind::{NotPermitted, TimedOut};
use espalier_protocol::command::parse;
use espalier_protocol::policy::{Action, Answer, Host, Question, Request, Source, Target};
use espalier_protocol::text::{excerpt, printable};
use espalier_protocol::{Call, CallError, ClaimsRecord};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, watch};

use crate::PolicyService;
use crate::identity::Identity;

/// How many answers are remembered.
const MAX_ANSWERS: usize = 10_000;

pub(crate) struct Policy {
    service: PolicyService,
    connection: Connection,
    identity: Arc<Identity>,
    answers: Mutex<Answers>,
    /// With the time at which the latest was noticed.
    reconnects: Mutex<(watch::Receiver<()>, Instant)>,
}

/// It is remembered before it is asked, so that a change cannot overtake its first answer.
struct Decision {
    request_id: String,
    asked: Instant,
    first: OnceCell<Result<Answer, String>>,
    changed: Mutex<Option<Answer>>,
}

impl Decision {
    /// A service that revokes an answer need not give a new one when it is asked again.
    fn is_revoked(&self) -> bool {
        self.changed.lock().as_ref().is_some_and(|answer| !answer.permitted)
    }
}

#[derive(Default)]
struct Answers(HashMap<Question, Arc<Decision>>);

impl Answers {
    /// The decision on `question`: the one that is known, unless `is_outdated`, or a new one.
    fn get(&mut self, question: &Question, is_outdated: impl Fn(&Decision) -> bool) -> Arc<Decision> {
        let is_usable = |known: &&Arc<Decision>| {
            known.is_revoked() || !matches!(known.first.get(), Some(Err(_))) && !is_outdated(known)
        };
        if let Some(known) = self.0.get(question).filter(is_usable) {
            return known.clone();
        }
        // A service may revoke an answer by the id that it first heard.
        let request_id = self
            .0
            .remove(question)
            .map_or_else(|| uuid::Uuid::new_v4().to_string(), |old| old.request_id.clone());
        if self.0.len() >= MAX_ANSWERS {
            let worth = |decision: &Decision| (decision.is_revoked(), decision.asked);
            let mut all: Vec<_> = self.0.values().map(|decision| worth(decision)).collect();
            let least = *all.select_nth_unstable(MAX_ANSWERS / 10).1;
            self.0.retain(|_, decision| worth(decision) > least);
        }
        let decision = Arc::new(Decision {
            request_id,
            asked: Instant::now(),
            first: OnceCell::new(),
            changed: Mutex::default(),
        });
        self.0.insert(question.clone(), decision.clone());
        decision
    }
}

impl Policy {
    /// Returns once changes can be heard. They are until the listener is dropped.
    pub async fn start(
        service: PolicyService,
        connection: Connection,
        identity: Arc<Identity>,
    ) -> (Arc<Self>, Option<Listener>) {
        let reconnects = Mutex::new((connection.reconnects(), Instant::now()));
        let policy = Arc::new(Self { service, connection, identity, answers: Mutex::default(), reconnects });
        let Some(topic) = policy.service.changes_topic.clone() else { return (policy, None) };
        let hearer = policy.clone();
        let (listener, listening) =
            Listener::start(policy.connection.clone(), topic, None, move |message| hearer.hear(message));
        listening.await;
        (policy, Some(listener))
    }

    /// `link_name` is for a provider.
    pub async fn permit_start(&self, claims: &ClaimsRecord, link_name: Option<&str>) -> Result<(), String> {
        let action = if link_name.is_some() { Action::StartProvider } else { Action::StartActor };
        let question = Question { action, source: Source::default(), target: target(claims, link_name) };
        self.decide(question).await.map_err(|refusal| refusal.replacen('\n', ": ", 1))
    }

    /// `caller` is what the lattice has stored about the call's origin, and `actor` what its target runs.
    pub async fn permit_call(
        &self,
        call: &Call,
        caller: Option<ClaimsRecord>,
        actor: &ClaimsRecord,
    ) -> Result<(), CallError> {
        let of_provider =
            |text: &String| Some(text.clone()).filter(|text| !call.origin.is_actor() && !text.is_empty());
        let (issuer, capabilities) = caller.map(|claims| (claims.issuer, claims.capabilities)).unzip();
        let source = Source {
            public_key: Some(call.origin.public_key.clone()),
            contract_id: of_provider(&call.origin.contract_id),
            link_name: of_provider(&call.origin.link_name),
            capabilities: capabilities.unwrap_or_default(),
            issuer,
            ..Source::default()
        };
        let question = Question { action: Action::PerformInvocation, source, target: target(actor, None) };
        match tokio::time::timeout_at(call.deadline.into(), self.decide(question)).await {
            Ok(outcome) => outcome.map_err(|refusal| {
                NotPermitted.because(format!("the call to {} is refused: {refusal}", call.target))
            }),
            Err(_) => Err(TimedOut
                .because(format!("a call to {} timed out waiting for the policy service", call.target))),
        }
    }

    /// The service's own words, if any, are on the second line of a refusal.
    async fn decide(&self, question: Question) -> Result<(), String> {
        let decision = self.remembered(&question);
        let first = decision.first.get_or_init(|| self.ask(decision.request_id.clone(), question)).await;
        let changed = decision.changed.lock();
        let answer = changed.as_ref().map_or(first.as_ref(), Ok)?;
        if answer.permitted {
            return Ok(());
        }
        let reason = answer.message.as_ref().map(|message| format!("\n{message}")).unwrap_or_default();
        // Whoever knows the request's id can change its answer, and guests read this.
        Err(format!("the policy service does not permit it{reason}"))
    }

    fn remembered(&self, question: &Question) -> Arc<Decision> {
        let mut reconnects = self.reconnects.lock();
        // A change may have been sent while the host could not hear it.
        if self.service.changes_topic.is_some() && reconnects.0.has_changed().unwrap_or(false) {
            reconnects.0.mark_unchanged();
            reconnects.1 = Instant::now();
        }
        let is_old =
            |known: &Decision| known.asked < reconnects.1 || known.asked.elapsed() > self.service.max_age;
        // Calls within the host outlive an outage, during which nobody could be asked.
        self.answers.lock().get(question, |known| is_old(known) && self.connection.is_up())
    }

    async fn ask(&self, request_id: String, question: Question) -> Result<Answer, String> {
        let summary = self.identity.summary();
        let topic = &self.service.topic;
        let host = Host {
            public_key: summary.id,
            lattice_id: summary.lattice,
            labels: summary.labels,
            cluster_issuers: summary.cluster_issuers.split(',').map(str::to_owned).collect(),
            issuer: summary.issuer,
        };
        let request =
            serde_json::to_vec(&Request { request_id, question, host }).map_err(|error| error.to_string())?;
        let reply = self
            .connection
            .request(topic.clone(), request.into(), Instant::now() + self.service.timeout)
            .await;
        let reply = reply.map_err(|error| {
            format!("the policy service on {topic} gave no answer ({error}), which means no")
        })?;
        read(&reply).map_err(|error| {
            format!(
                "the policy service on {topic} gave an answer that cannot be read ({error}), which means no"
            )
        })
    }

    fn hear(&self, message: Message) {
        let outcome = match read(&message.payload) {
            Ok(answer) => serde_json::json!({ "success": self.change(answer) }),
            Err(error) => {
                tracing::warn!("ignoring a change of policy: {}", printable(&error));
                serde_json::json!({ "success": false, "error": error })
            }
        };
        if let Some(reply) = message.reply {
            let connection = self.connection.clone();
            let body = outcome.to_string();
            tokio::spawn(async move { connection.publish(reply.to_string(), None, body.into()).await });
        }
    }

    /// Whether the answer is to a request of this host's that it remembers.
    fn change(&self, answer: Answer) -> bool {
        let answers = self.answers.lock();
        let Some(decision) = answers.0.values().find(|decision| decision.request_id == answer.request_id)
        else {
            return false;
        };
        tracing::info!(
            permitted = answer.permitted,
            "the policy service changed its answer to request {}",
            decision.request_id
        );
        *decision.changed.lock() = Some(answer);
        true
    }
}

fn read(body: &[u8]) -> Result<Answer, String> {
    let answer: Answer = parse(body)?;
    Ok(Answer {
        request_id: excerpt(&answer.request_id, 64),
        message: answer.message.map(|message| excerpt(&message, 512)),
        ..answer
    })
}

fn target(claims: &ClaimsRecord, link_name: Option<&str>) -> Target {
    Target {
        public_key: claims.subject.clone(),
        issuer: claims.issuer.clone(),
        contract_id: link_name.map(|_| claims.contract_id.clone()),
        link_name: link_name.map(str::to_owned),
    }
}

#[test]
fn a_flood_of_questions_pushes_out_old_answers_but_no_revocation() {
    let question = |number: usize| {
        let target = Target { public_key: number.to_string(), ..Target::default() };
        Question { action: Action::StartActor, source: Source::default(), target }
    };
    let mut answers = Answers::default();
    let revoked = answers.get(&question(0), |_| false);
    let old = answers.get(&question(1), |_| false);
    *revoked.changed.lock() = Some(Answer { request_id: String::new(), permitted: false, message: None });
    for number in 2..3 * MAX_ANSWERS {
        answers.get(&question(number), |_| false);
        assert!(answers.0.len() <= MAX_ANSWERS);
    }
    assert!(Arc::ptr_eq(&revoked, &answers.get(&question(0), |_| true)));
    let new = answers.get(&question(1), |_| false);
    assert_ne!(old.request_id, new.request_id);
    let renewed = answers.get(&question(1), |_| true);
    assert!(!Arc::ptr_eq(&new, &renewed) && new.request_id == renewed.request_id);
}
