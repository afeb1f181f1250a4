//! Control requests that are settled by their replies.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_protocol::command::{Ack, Auction, Forget, Label, LinkQuery, RegistryCredential};
use espalier_protocol::logs::{LogPage, LogQuery};
use espalier_protocol::schedule::{Prepare, Prepared};
use espalier_protocol::shape::{InterfaceTypes, InterfaceTypesQuery};
use espalier_protocol::spy::{SpyPage, SpyQuery};
use espalier_protocol::stats::HostStats;
use espalier_protocol::{
    Checkup, ClaimsList, ClaimsRecord, ControlSubject, HostSummary, Inventory, Link, LinkKey, LinkList,
    LinkReport, Subjects, check_key,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::outcomes::Outcomes;
use crate::{Connection, Error, RequestError, Until};

/// How long a [`Client`] waits.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Timeouts {
    /// For a reply, or for all the replies to a request that every host answers.
    pub reply: Duration,
    /// The pause in such replies after which no more are expected. `None` waits out `reply`.
    pub quiet: Option<Duration>,
    /// For the outcome of a command. `None` returns at the host's ack.
    pub outcome: Option<Duration>,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            reply: Duration::from_secs(5),
            quiet: Some(Duration::from_millis(300)),
            outcome: Some(Duration::from_secs(120)),
        }
    }
}

/// Controls the hosts of one lattice. Clones share one subscription for the outcomes of their commands.
#[derive(Clone)]
pub struct Client {
    pub(crate) connection: Connection,
    pub(crate) subjects: Subjects,
    pub(crate) timeouts: Timeouts,
    pub(crate) outcomes: Outcomes,
}

impl Client {
    /// A client with the default timeouts.
    pub fn new(connection: Connection, subjects: Subjects) -> Self {
        Self { connection, subjects, timeouts: Timeouts::default(), outcomes: Outcomes::default() }
    }

    /// The same client with its timeouts changed by `change`.
    pub fn with_timeouts(mut self, change: impl FnOnce(&mut Timeouts)) -> Self {
        change(&mut self.timeouts);
        self
    }

    /// The connection that it uses.
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// The subjects of its lattice.
    pub fn subjects(&self) -> &Subjects {
        &self.subjects
    }

    /// The hosts that answer, in the order of their names.
    pub async fn hosts(&self) -> Result<Vec<HostSummary>, Error> {
        let mut hosts: Vec<HostSummary> = self.gather(&ControlSubject::PingHosts, Bytes::new()).await?;
        hosts.retain(|host| check_key("host", &host.id, 'N').is_ok());
        hosts.sort_by(|a, b| (&a.friendly_name, &a.id).cmp(&(&b.friendly_name, &b.id)));
        Ok(hosts)
    }

    /// What `host` runs.
    pub async fn inventory(&self, host: &str) -> Result<Inventory, Error> {
        self.request(&ControlSubject::Inventory(host.to_owned()), Bytes::new()).await
    }

    /// What `host` finds of its clock and its NATS server. Classic hosts do not say.
    pub async fn checkup(&self, host: &str) -> Result<Checkup, Error> {
        self.request(&ControlSubject::Checkup(host.to_owned()), Bytes::new()).await
    }

    /// What `host` has counted. Classic hosts do not say.
    pub async fn stats(&self, host: &str) -> Result<HostStats, Error> {
        self.request(&ControlSubject::Stats(host.to_owned()), Bytes::new()).await
    }

    /// The calls to and from an actor on `host` since the last such request. The watch ends when they stop coming.
    pub async fn spy(&self, host: &str, query: &SpyQuery) -> Result<SpyPage, Error> {
        self.request(&ControlSubject::Spy(host.to_owned()), json(query)).await
    }

    /// Every link of the lattice.
    pub async fn links(&self) -> Result<Vec<Link>, Error> {
        Ok(self.request::<LinkList>(&ControlSubject::GetLinks, Bytes::new()).await?.links)
    }

    /// The claims of everything that has been started on the lattice.
    pub async fn claims(&self) -> Result<Vec<ClaimsRecord>, Error> {
        Ok(self.request::<ClaimsList>(&ControlSubject::GetClaims, Bytes::new()).await?.claims)
    }

    /// What the actor `key` imports and exports, if it is a component that has been started.
    pub async fn shape(&self, key: &str) -> Result<Option<InterfaceTypes>, Error> {
        self.request(&ControlSubject::GetShape, json(&InterfaceTypesQuery { actor_id: key.to_owned() })).await
    }

    /// Some of what a guest has printed on `host`.
    pub async fn logs(&self, host: &str, query: &LogQuery) -> Result<LogPage, Error> {
        self.request(&ControlSubject::Logs(host.to_owned()), json(query)).await
    }

    /// Has `host` get an image ready, which may take as long as a start.
    pub async fn prepare(&self, host: &str, request: &Prepare) -> Result<Prepared, Error> {
        let patient = self
            .clone()
            .with_timeouts(|timeouts| timeouts.reply = timeouts.outcome.unwrap_or(timeouts.reply));
        patient.request(&ControlSubject::Prepare(host.to_owned()), json(request)).await
    }

    /// Makes sure that the lattice has a store for artifacts, and gives the JetStream domain that holds it.
    pub async fn open_artifacts(&self) -> Result<Option<String>, Error> {
        Ok(self.request::<HostSummary>(&ControlSubject::OpenArtifacts, Bytes::new()).await?.js_domain)
    }

    /// The ids of the hosts that bid, the quickest first.
    pub async fn auction(&self, auction: &Auction) -> Result<Vec<String>, Error> {
        let is_provider = auction.provider_ref.is_some();
        let subject =
            if is_provider { ControlSubject::AuctionProvider } else { ControlSubject::AuctionActor };
        let bids: Vec<Auction> = self.gather(&subject, json(auction)).await?;
        Ok(bids.into_iter().filter_map(|bid| bid.host_id).collect())
    }

    /// Stores `link`, and gives the revision to pass to [`Self::link_reports`].
    pub async fn put_link(&self, link: &Link) -> Result<u64, Error> {
        link.check()?;
        Ok(self.acked(&ControlSubject::PutLink, link).await?.revision.unwrap_or_default())
    }

    /// Removes a link if it exists, and gives the revision to pass to [`Self::link_reports`].
    pub async fn delete_link(&self, key: &LinkKey) -> Result<u64, Error> {
        let LinkKey { actor_id, contract_id, link_name } = key.clone();
        let link = Link { actor_id, contract_id, link_name, ..Link::default() };
        Ok(self.acked(&ControlSubject::DeleteLink, &link).await?.revision.unwrap_or_default())
    }

    /// How the providers on `hosts` fare with their links, once they have tried them. Classic hosts do not say.
    pub async fn link_reports(
        &self,
        hosts: &[HostSummary],
        query: &LinkQuery,
    ) -> Result<Vec<LinkReport>, Error> {
        // A host answers when its providers are done, so a pause does not show that all have answered.
        let subject = self.subjects.control(&ControlSubject::LinkStatus);
        let ours = hosts.iter().filter(|host| host.is_ours()).count();
        let replies =
            self.connection.gather(subject, json(query), self.timeouts.reply, Until::Replies(ours)).await;
        Ok(readable(&replies.map_err(Error::Request)?))
    }

    /// Sets the label `key` of `host`, until that host stops.
    pub async fn put_label(&self, host: &str, key: &str, value: &str) -> Result<(), Error> {
        let label = Label { key: key.to_owned(), value: value.to_owned() };
        self.acked(&ControlSubject::PutLabel(host.to_owned()), &label).await.map(drop)
    }

    /// Removes the label `key` of `host`, if it has one.
    pub async fn delete_label(&self, host: &str, key: &str) -> Result<(), Error> {
        let label = Label { key: key.to_owned(), value: String::new() };
        self.acked(&ControlSubject::DeleteLabel(host.to_owned()), &label).await.map(drop)
    }

    /// Lets any account take the key and alias of `actor_id`.
    pub async fn forget(&self, actor_id: &str) -> Result<(), Error> {
        self.acked(&ControlSubject::ForgetClaims, &Forget { actor_id: actor_id.to_owned() }).await.map(drop)
    }

    /// Gives the running hosts credentials for registries, and says how many hosts confirmed it.
    pub async fn put_registries(
        &self,
        credentials: &BTreeMap<String, RegistryCredential>,
    ) -> Result<usize, Error> {
        let acks: Vec<Ack> = self.gather(&ControlSubject::PutRegistries, json(credentials)).await?;
        Ok(acks.iter().filter(|ack| ack.accepted).count())
    }

    pub(crate) async fn acked(&self, subject: &ControlSubject, body: &impl Serialize) -> Result<Ack, Error> {
        self.request(subject, json(body)).await
    }

    pub(crate) async fn request<T: DeserializeOwned>(
        &self,
        subject: &ControlSubject,
        body: Bytes,
    ) -> Result<T, Error> {
        subject.check()?;
        let deadline = Instant::now() + self.timeouts.reply;
        let reply = self.connection.request(self.subjects.control(subject), body, deadline).await;
        let reply = reply.map_err(|error| match (error, subject.host()) {
            (RequestError::NoResponders, Some(host)) => Error::NoSuchHost(host.to_owned()),
            (RequestError::NoResponders, None) => Error::NoHosts(self.subjects.lattice().to_owned()),
            (other, _) => Error::Request(other),
        })?;
        // This is how wasmCloud 0.82 says that there is no configuration.
        let reply = if reply.is_empty() { &b"{}"[..] } else { &reply };
        match serde_json::from_slice(reply) {
            Ok(Ack { accepted: false, error, .. }) => Err(Error::Refused(error)),
            _ => serde_json::from_slice(reply).map_err(Error::BadReply),
        }
    }

    async fn gather<T: DeserializeOwned>(
        &self,
        subject: &ControlSubject,
        body: Bytes,
    ) -> Result<Vec<T>, Error> {
        let until = self.timeouts.quiet.map_or(Until::Timeout, Until::Quiet);
        let replies =
            self.connection.gather(self.subjects.control(subject), body, self.timeouts.reply, until).await;
        Ok(readable(&replies.map_err(Error::Request)?))
    }
}

/// One host's unreadable reply does not hide the others'.
fn readable<T: DeserializeOwned>(replies: &[Bytes]) -> Vec<T> {
    replies.iter().filter_map(|reply| serde_json::from_slice(reply).ok()).collect()
}

pub(crate) fn json(body: &impl Serialize) -> Bytes {
    serde_json::to_vec(body).expect("control requests hold only strings, numbers and maps of them").into()
}
