//! Turns what a user types into a key: the key itself, a name, or a unique start of the key.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use espalier_client::{Client, Error};
use espalier_protocol::text::printable;
use espalier_protocol::{HostSummary, Inventory, is_key};
use futures::future::join_all;
use tokio::sync::OnceCell;

use crate::capabilities;

/// Each key, with the names that stand for it.
type Candidates = BTreeMap<String, Vec<String>>;

/// Asks the lattice only what it must, and only once.
pub struct Names<'a> {
    client: &'a Client,
    hosts: OnceCell<Vec<HostSummary>>,
    inventories: OnceCell<Vec<Inventory>>,
}

impl<'a> Names<'a> {
    pub fn new(client: &'a Client) -> Self {
        Self { client, hosts: OnceCell::new(), inventories: OnceCell::new() }
    }

    /// Every host. There is at least one.
    pub async fn hosts(&self) -> Result<&[HostSummary]> {
        let hosts = self.hosts.get_or_try_init(|| self.client.hosts()).await?;
        anyhow::ensure!(!hosts.is_empty(), Error::NoHosts(self.client.subjects().lattice().to_owned()));
        Ok(hosts)
    }

    /// What every host runs.
    pub async fn inventories(&self) -> Result<&[Inventory]> {
        let ask = || async {
            let replies =
                join_all(self.hosts().await?.iter().map(|host| self.client.inventory(&host.id))).await;
            // A host may leave between the two questions.
            let present = replies.into_iter().filter(|reply| !matches!(reply, Err(Error::NoSuchHost(_))));
            anyhow::Ok(present.collect::<Result<Vec<_>, _>>()?)
        };
        Ok(self.inventories.get_or_try_init(ask).await?)
    }

    pub async fn host(&self, given: &str) -> Result<String> {
        if is_key(given, 'N') {
            return Ok(given.to_owned());
        }
        let hosts =
            self.hosts().await?.iter().map(|host| (host.id.clone(), vec![host.friendly_name.clone()]));
        pick("host", given, &hosts.collect(), "`wash get hosts` lists them")
    }

    pub async fn actor(&self, given: &str) -> Result<String> {
        if is_key(given, 'M') {
            return Ok(given.to_owned());
        }
        let mut actors = self.with_claims('M').await?;
        // Unsigned actors, and those that are linked but were never started, have no claims.
        if !actors.values().any(|names| has_name(names, given)) {
            for actor in self.inventories().await?.iter().flat_map(|inventory| &inventory.actors) {
                actors.entry(actor.id.clone()).or_default().push(actor.image_ref.clone());
            }
            for link in self.client.links().await? {
                actors.entry(link.actor_id).or_default();
            }
        }
        pick(
            "actor",
            given,
            &actors,
            "`wash get claims` lists them, and one that was never started needs its whole key",
        )
    }

    pub async fn provider(&self, given: &str) -> Result<String> {
        if is_key(given, 'V') {
            return Ok(given.to_owned());
        }
        let mut providers = self.with_claims('V').await?;
        for builtin in capabilities().providers() {
            providers
                .entry(builtin.key.to_owned())
                .or_default()
                .extend([builtin.name, builtin.reference].map(str::to_owned));
        }
        let builtins: Vec<&str> = capabilities().providers().map(|builtin| builtin.name).collect();
        pick(
            "provider",
            given,
            &providers,
            &format!(
                "one that was never started needs its whole key, and the built-in ones are {}",
                builtins.join(", ")
            ),
        )
    }

    /// An actor or a provider.
    pub async fn entity(&self, given: &str) -> Result<String> {
        if is_key(given, 'V') || is_key(given, 'M') {
            return Ok(given.to_owned());
        }
        match (self.actor(given).await, self.provider(given).await) {
            (Ok(actor), Ok(provider)) => {
                bail!("{given:?} could be the actor {actor} or the provider {provider}; give its key")
            }
            (Err(_), Ok(provider)) => Ok(provider),
            (actor, _) => actor,
        }
    }

    async fn with_claims(&self, prefix: char) -> Result<Candidates> {
        let claims = self.client.claims().await?.into_iter().filter(|claims| is_key(&claims.subject, prefix));
        Ok(claims.map(|claims| (claims.subject, vec![claims.name, claims.call_alias])).collect())
    }
}

fn has_name(names: &[String], given: &str) -> bool {
    !given.is_empty() && names.iter().any(|name| name.eq_ignore_ascii_case(given))
}

fn pick(what: &str, given: &str, candidates: &Candidates, hint: &str) -> Result<String> {
    anyhow::ensure!(
        !(given.len() == 58 && given.starts_with('S')),
        "that is a secret seed; name the {what} by its public key"
    );
    let mut matches: Vec<_> = candidates.iter().filter(|(_, names)| has_name(names, given)).collect();
    if matches.is_empty() && !given.is_empty() {
        matches.extend(candidates.iter().filter(|(key, _)| key.starts_with(given)));
    }
    match matches[..] {
        [(key, _)] => Ok(key.clone()),
        [] => bail!("no {what} is called {given:?} or has a key that starts so; {hint}"),
        _ => {
            let lines = matches.iter().map(|(key, names)| {
                format!("\n  {key}  {}", printable(names.first().map_or("", String::as_str)))
            });
            bail!(
                "{given:?} could be more than one {what}; give more of its key:{}",
                lines.collect::<String>()
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn picked(given: &str) -> Result<String, String> {
        let known = [("MAB1", "echo"), ("MAB2", "Mac"), ("MAC3", "twin"), ("MD4", "twin")];
        let candidates =
            known.map(|(key, name)| (key.to_owned(), vec![name.to_owned(), String::new()])).into();
        pick("actor", given, &candidates, "hint").map_err(|error| error.to_string())
    }

    #[test]
    fn a_name_wins_over_a_prefix() {
        assert_eq!(picked("MAC").unwrap(), "MAB2");
        assert_eq!(picked("MD").unwrap(), "MD4");
    }

    #[test]
    fn what_is_not_unique_is_never_guessed() {
        assert!(picked("MAB").unwrap_err().contains("MAB1  echo\n  MAB2"));
        assert!(picked("twin").unwrap_err().contains("more than one"));
        assert!(picked("ech").unwrap_err().contains("no actor"));
        assert!(picked("").unwrap_err().contains("no actor"));
    }
}
