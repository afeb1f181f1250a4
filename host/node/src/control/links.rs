//! Requests about links and claims.

use std::sync::Arc;
use std::time::{Duration, Instant};

use espalier_client::Client;
use espalier_protocol::command::{Ack, Forget, LinkQuery, parse};
use espalier_protocol::program::ProgramState;
use espalier_protocol::text::with_causes;
use espalier_protocol::{ClaimsList, Inventory, Link, LinkList, LinkReport, check_key, link_name_or_default};
use futures::future::try_join_all;

use super::{Control, Reply, json, stored};
use crate::supervisor;

/// How long a report on links waits for providers, which give a backend three seconds.
const LINK_PATIENCE: Duration = Duration::from_secs(4);

pub(super) fn parse_link(body: &[u8]) -> Result<Link, String> {
    let link: Link = parse(body)?;
    Ok(Link { link_name: link_name_or_default(&link.link_name).to_owned(), ..link })
}

impl Control {
    pub(super) fn links(&self) -> Reply {
        let mut links: Vec<Link> =
            self.lattice.snapshot().links().map(|(route, _)| route.stored.clone()).collect();
        links.sort_by_cached_key(Link::key);
        json(&LinkList { links })
    }

    pub(super) fn claims(&self) -> Reply {
        let mut claims: Vec<_> = self.lattice.snapshot().all_claims().cloned().collect();
        claims.sort_by(|a, b| a.subject.cmp(&b.subject));
        json(&ClaimsList { claims })
    }

    pub(super) async fn put_link(self: Arc<Self>, link: Link) -> Reply {
        link.check().map_err(|error| error.to_string())?;
        self.lattice.snapshot().check_link(&link)?;
        self.lattice.check_sources(&link.sources, &Vec::new()).await?;
        let owner = self
            .lattice
            .snapshot()
            .link(&link.actor_id, &link.contract_id, &link.link_name)
            .map(|route| route.stored.application.clone());
        if let Some(owner) = owner.filter(|owner| self.app_store.is_deployed(owner)) {
            return Err(format!(
                "this link belongs to the application {owner:?}; change its manifest, or undeploy it"
            ));
        }
        stored(self.lattice.put_link(&link).await)
    }

    pub(super) async fn delete_link(self: Arc<Self>, link: Link) -> Reply {
        check_key("actor_id", &link.actor_id, 'M').map_err(|error| error.to_string())?;
        if link.contract_id.is_empty() {
            return Err("malformed request: contract_id is missing".to_owned());
        }
        stored(self.lattice.delete_link(&link.key()).await)
    }

    pub(super) async fn link_status(self: Arc<Self>, query: LinkQuery) -> Reply {
        let deadline = Instant::now() + LINK_PATIENCE;
        self.lattice.seen(|snapshot| snapshot.revision >= query.revision).await;
        let mut links = Vec::new();
        for provider in self.router.providers() {
            provider
                .wait_for(deadline, |bindings| {
                    let has_settled =
                        supervisor::has_settled(bindings, query.revision, query.actor_id.as_deref());
                    (has_settled || provider.outage().is_some()).then_some(())
                })
                .await;
            let statuses = provider.link_statuses().into_iter().map(|(status, _)| status);
            links.extend(
                statuses.filter(|status| {
                    query.actor_id.as_ref().is_none_or(|actor| *actor == status.key.actor_id)
                }),
            );
        }
        json(&LinkReport { host_id: self.identity.id().to_owned(), links })
    }

    pub(super) async fn forget(self: Arc<Self>, Forget { actor_id }: Forget) -> Reply {
        check_key("actor_id", &actor_id, 'M').map_err(|error| error.to_string())?;
        let is_running = self.is_running_anywhere(&actor_id).await;
        if is_running
            .map_err(|error| format!("cannot tell whether {actor_id} is running: {}", with_causes(&error)))?
        {
            return Err(format!(
                "the actor {actor_id} is running; stop it first with `wash stop actor {actor_id}`"
            ));
        }
        match self.lattice.forget(&actor_id).await.map_err(|error| error.to_string())? {
            true => json(&Ack::accepted()),
            false => Err(format!(
                "the lattice has no claims for {actor_id}; `wash get claims` lists those that it has"
            )),
        }
    }

    async fn is_running_anywhere(&self, actor: &str) -> Result<bool, espalier_client::Error> {
        let client = Client::new(self.connection.clone(), self.subjects.clone());
        let hosts = client.hosts().await?;
        let inventories = try_join_all(hosts.iter().map(|host| client.inventory(&host.id))).await?;
        let runs = |inventory: &Inventory| {
            let programs = inventory.programs.iter().filter(|program| program.state != ProgramState::Exited);
            programs
                .map(|program| &program.actor_id)
                .chain(inventory.actors.iter().map(|actor| &actor.id))
                .any(|id| id == actor)
        };
        Ok(inventories.iter().any(runs))
    }
}
