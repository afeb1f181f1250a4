//! Which account an actor's key and alias belong to.
//!
//! Any account can sign a token for any key, so a signature alone does not show that code is the
//! actor that links and callers mean. The first account to start an actor owns its key and alias.
//! Hosts that race agree by compare-and-set.

use espalier_protocol::{ClaimsRecord, hex_sha256};
use espalier_store::StoreError;
use serde::{Deserialize, Serialize};

use super::{Lattice, Snapshot, claims_entry, json};
use crate::Trust;

const FORMAT: u32 = 1;
/// What stands for the account of a module that has none.
pub(crate) const UNSIGNED: &str = "unsigned";

/// An entry of the owners bucket, under `KEY_<actor>` or `ALIAS_<SHA-256 of the alias>`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Owner {
    format: u32,
    issuer: String,
    pub actor: String,
}

impl Owner {
    fn of(claims: &ClaimsRecord) -> Self {
        Self { format: FORMAT, issuer: claims.issuer.clone(), actor: claims.subject.clone() }
    }

    fn key_entry(actor: &str) -> String {
        format!("KEY_{actor}")
    }

    pub fn alias_entry(alias: &str) -> String {
        format!("ALIAS_{}", hex_sha256(&[alias.as_bytes()]))
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum OwnershipError {
    #[error(
        "{what} belongs to the account {issuer}; sign with that account, or release it with `wash claims forget {actor}`"
    )]
    Taken { what: String, issuer: String, actor: String },
    #[error("the record of who owns {0} is not one that this version can read; upgrade this host")]
    Unreadable(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What a start does about a call alias that stands for another actor of the same account.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Alias {
    Take,
    /// The scheduler moves it once the new actor can take calls.
    Leave,
}

/// One thing that an actor needs to own.
struct Asset {
    entry: String,
    what: String,
    /// Who has it by the claims alone, which is all that classic hosts record.
    by_claims: Option<Owner>,
}

fn titles(snapshot: &Snapshot, claims: &ClaimsRecord) -> Vec<Asset> {
    let key = &claims.subject;
    let alias = &claims.call_alias;
    let by_claims = snapshot.claims(key).map(Owner::of);
    let mut titles = vec![Asset { entry: Owner::key_entry(key), what: format!("its key {key}"), by_claims }];
    if !alias.is_empty() {
        let by_claims =
            snapshot.alias(alias).and_then(|actor| snapshot.claims(&actor.public_key)).map(Owner::of);
        titles.push(Asset {
            entry: Owner::alias_entry(alias),
            what: format!("its alias {alias:?}"),
            by_claims,
        });
    }
    titles
}

impl Lattice {
    /// Fails if the key or alias in `claims` belongs to another account.
    pub async fn check_owner(&self, claims: &ClaimsRecord, trust: &Trust) -> Result<(), OwnershipError> {
        self.lacking(claims, trust).await.map(drop)
    }

    /// The titles that `claims` may have, and does not have yet.
    async fn lacking(&self, claims: &ClaimsRecord, trust: &Trust) -> Result<Vec<Asset>, OwnershipError> {
        let snapshot = self.snapshot.load_full();
        let wanted = Owner::of(claims);
        let mut titles = titles(&snapshot, claims);
        titles.retain(|Asset { entry, .. }| {
            snapshot.owners.get(entry) != Some(&wanted) || !self.owners.is_current(&snapshot, entry)
        });
        for title in &titles {
            self.check(title, &wanted, trust).await?;
        }
        Ok(titles)
    }

    /// Takes the key and alias in `claims` for their account, and stores the claims.
    ///
    /// An actor that the lattice already knows needs no write, so it starts while JetStream is down.
    pub async fn register(
        &self,
        claims: &ClaimsRecord,
        trust: &Trust,
        alias: Alias,
    ) -> Result<(), OwnershipError> {
        let wanted = Owner::of(claims);
        // Everything is checked before anything is written, so that a refused actor owns nothing.
        let mut titles = self.lacking(claims, trust).await?;
        titles.retain(|title| {
            alias == Alias::Take || title.by_claims.as_ref().is_none_or(|holder| holder.actor == wanted.actor)
        });
        for title in &titles {
            let written = loop {
                let revision = self.check(title, &wanted, trust).await?;
                if let Some(written) = self.owners.bucket.swap(&title.entry, json(&wanted), revision).await? {
                    break written;
                }
            };
            self.echo(&self.owners, &title.entry, written).await;
            if let Some(Owner { actor, issuer, .. }) =
                title.by_claims.as_ref().filter(|before| **before != wanted)
            {
                tracing::warn!(
                    "actor {} takes {} over from actor {actor} of the account {issuer}",
                    wanted.actor,
                    title.what
                );
            }
        }
        if claims.issuer != UNSIGNED {
            self.put_claims(claims).await?;
        }
        Ok(())
    }

    /// The revision of the title's entry, if `wanted` may have it.
    async fn check(&self, title: &Asset, wanted: &Owner, trust: &Trust) -> Result<u64, OwnershipError> {
        let (stored, revision) = self.owners.bucket.get(&title.entry).await?;
        let owner = match stored.map(|stored| serde_json::from_slice::<Owner>(&stored)) {
            Some(Ok(owner)) if owner.format == FORMAT => Some(owner),
            Some(_) => return Err(OwnershipError::Unreadable(title.what.clone())),
            None => title.by_claims.clone(),
        };
        // An account that may not run here cannot keep out one that the operator has listed.
        let outranks = |owner: &Owner| wanted.issuer != UNSIGNED && !trust.accepts(&owner.issuer);
        match owner {
            Some(owner) if owner.issuer != wanted.issuer && !outranks(&owner) => Err(OwnershipError::Taken {
                what: title.what.clone(),
                issuer: owner.issuer,
                actor: owner.actor,
            }),
            _ => Ok(revision),
        }
    }

    /// Releases the key and aliases of `actor`, and says whether the lattice knew it.
    pub async fn forget(&self, actor: &str) -> Result<bool, StoreError> {
        tokio::try_join!(self.catch_up(&self.data), self.catch_up(&self.owners))?;
        let snapshot = self.snapshot.load_full();
        let owned: Vec<&String> = snapshot
            .owners
            .iter()
            .filter(|(_, owner)| owner.actor == actor)
            .map(|(entry, _)| entry)
            .collect();
        if owned.is_empty() && snapshot.claims(actor).is_none() {
            return Ok(false);
        }
        self.put_shape(actor, None).await?;
        self.delete(&self.data, &claims_entry(actor)).await?;
        for entry in owned {
            self.delete(&self.owners, entry).await?;
        }
        Ok(true)
    }
}
