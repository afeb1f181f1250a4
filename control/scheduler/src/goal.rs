//! What a release comes to once its images are known, and what it may not take from other applications.

use std::collections::BTreeMap;

use espalier_manifest::{End, Kind, LinkSpec};
use espalier_protocol::schedule::{Prepared, fingerprint};
use espalier_protocol::shape::Name;
use espalier_protocol::values::Source;
use espalier_protocol::{DEFAULT_LINK_NAME, Link, StringMap};

use crate::attempts::Cause;
use crate::links::{HTTP_SERVER, MESSAGING};
use crate::unit::{Slot, Unit};
use crate::{Facts, Release};

#[derive(Debug, Clone, Default)]
pub(crate) struct Goal {
    pub app: String,
    pub release: String,
    pub has_sets: bool,
    pub units: Vec<Unit>,
    pub links: Vec<Link>,
}

impl Goal {
    /// It is not placed yet. The error says why the release can never run.
    pub fn of(app: &str, release: &Release, facts: &Facts) -> Result<Self, String> {
        let mut goal = Self {
            app: app.to_owned(),
            release: release.id.clone(),
            has_sets: release.has_sets,
            ..Self::default()
        };
        for workload in &release.application.workloads {
            let identity = release
                .identities
                .get(&workload.name)
                .ok_or("an image has not been looked up; deploy it again")?;
            let unit = Unit::new(app, workload, identity, facts);
            if let Some(twin) = goal.units.iter().find(|other| other.slot == unit.slot) {
                let fix = if unit.is_provider() {
                    "give one another link name"
                } else {
                    "sign one with another --subject key"
                };
                return Err(format!(
                    "{:?} and {:?} both have the key {}; merge them, or {fix}",
                    twin.workload.name, workload.name, identity.key
                ));
            }
            goal.units.push(unit);
        }
        for link_spec in &release.application.joints {
            let Some(link) = goal.link(link_spec, facts)? else { continue };
            if goal.links.iter().any(|other| other.key() == link.key()) {
                return Err(format!(
                    "{} is linked twice for {}; remove one link, or give it another name",
                    goal.name_of(&link.actor_id),
                    link.contract_id
                ));
            }
            goal.links.push(link);
        }
        if release.application.joins_imports {
            goal.join_imports();
        }
        // A provider that a manifest only implies runs only if a guest turns out to need it.
        let is_implied = |unit: &Unit| {
            release.application.joints.iter().any(|link_spec| {
                link_spec.if_used && link_spec.target == End::Workload(unit.workload.name.clone())
            })
        };
        let links = &goal.links;
        goal.units.retain(|unit| {
            !is_implied(unit) || links.iter().any(|link| unit.slot == Slot::of_provider(link))
        });
        Ok(goal)
    }

    fn link(&self, link_spec: &LinkSpec, facts: &Facts) -> Result<Option<Link>, String> {
        let end = |end: &End| match end {
            End::Key(key) => Ok((key.clone(), self.units.iter().find(|unit| unit.identity.key == *key))),
            End::Workload(name) => (self.units.iter().find(|unit| unit.workload.name == *name))
                .map(|unit| (unit.identity.key.clone(), Some(unit)))
                .ok_or(format!("a link names {name:?}, which the application does not have")),
        };
        let (actor_id, actor) = end(&link_spec.actor)?;
        let (provider_id, target) = end(&link_spec.target)?;
        let served = target
            .filter(|unit| unit.is_provider())
            .and_then(|unit| unit.identity.contracts.as_ref()?.first());
        let contract_id = match served {
            Some(served) if ![served.as_str(), ""].contains(&link_spec.contract.as_str()) => {
                return Err(format!(
                    "{} serves {served}, and is linked for {}; name that contract",
                    self.name_of(&provider_id),
                    link_spec.contract
                ));
            }
            served => served.unwrap_or(&link_spec.contract).clone(),
        };
        if let Some(Unit { identity, workload, .. }) = actor.filter(|_| provider_id.starts_with('V')) {
            if link_spec.if_used && !uses(identity, &contract_id, facts) {
                return Ok(None);
            }
            if identity.contracts.as_ref().is_some_and(|claimed| !claimed.contains(&contract_id)) {
                return Err(format!(
                    "{:?} is linked for {contract_id}, which it does not claim; sign it with `--cap {contract_id}`",
                    workload.name
                ));
            }
        }
        // Versions with different keys are in one queue group, so that no message reaches both.
        let group = actor
            .filter(|_| contract_id == MESSAGING)
            .map(|unit| fingerprint(&(&self.app, &unit.workload.name, &link_spec.link_name)));
        let group = group.map(|group| Source::literal([("DEFAULT_GROUP".to_owned(), group)].into()));
        let (values, sources) =
            flatten(&group.into_iter().chain(link_spec.sources.clone()).collect::<Vec<_>>());
        let link = Link {
            actor_id,
            provider_id,
            link_name: link_spec.link_name.clone(),
            contract_id,
            values,
            sources,
            application: self.app.clone(),
        };
        link.check()
            .map_err(|error| format!("a link of {} cannot be made: {error}", self.name_of(&link.actor_id)))?;
        Ok(Some(link))
    }

    fn join_imports(&mut self) {
        let exports = |unit: &&Unit, path: &str| {
            unit.workload.kind == Kind::Actor
                && unit.identity.exports.iter().any(|export| Name::new(export).path == path)
        };
        for unit in &self.units {
            for path in unit.identity.imports.iter().map(|import| Name::new(import).path) {
                let Some(callee) =
                    self.units.iter().find(|other| other.slot != unit.slot && exports(other, path))
                else {
                    continue;
                };
                let link = Link {
                    actor_id: unit.identity.key.clone(),
                    provider_id: callee.identity.key.clone(),
                    link_name: DEFAULT_LINK_NAME.to_owned(),
                    contract_id: path.to_owned(),
                    application: self.app.clone(),
                    ..Link::default()
                };
                if link.check().is_ok() && self.links.iter().all(|other| other.key() != link.key()) {
                    self.links.push(link);
                }
            }
        }
    }

    pub fn cause(&self, workload: &str) -> Cause {
        Cause { app: self.app.clone(), release: self.release.clone(), workload: workload.to_owned() }
    }

    /// Whether `unit` differs from what `former` has, or may through the sets that this goal brings.
    pub fn renews(&self, former: &Self, unit: &Unit) -> bool {
        let is_same = |old: &Unit| (&old.slot, &old.fingerprint) == (&unit.slot, &unit.fingerprint);
        !former.units.iter().any(is_same)
            || self.has_sets
                && unit
                    .workload
                    .env
                    .iter()
                    .chain(&unit.workload.config)
                    .any(|source| source.reference().is_some())
    }

    /// The same for a link, which is also new if its provider is.
    pub fn renews_link(&self, former: &Self, link: &Link) -> bool {
        let provider = self.units.iter().find(|unit| unit.slot == Slot::of_provider(link));
        !former.links.contains(link)
            || self.has_sets && !link.sources.is_empty()
            || provider.is_some_and(|unit| self.renews(former, unit))
    }

    /// What the manifest calls the actor or provider `key`.
    pub fn name_of(&self, key: &str) -> String {
        self.units
            .iter()
            .find(|unit| unit.identity.key == key)
            .map_or(key.to_owned(), |unit| format!("{:?}", unit.workload.name))
    }

    /// Each thing of which a lattice has only one, in words, and what this goal needs it to be.
    fn claims(&self) -> impl Iterator<Item = (String, String)> {
        let actors = || self.units.iter().filter(|unit| unit.workload.kind == Kind::Actor);
        let code =
            actors().map(|unit| (format!("the actor {}", unit.identity.key), unit.fingerprint.clone()));
        let aliases = (actors().filter(|unit| !unit.identity.alias.is_empty()))
            .map(|unit| (format!("the call alias {:?}", unit.identity.alias), unit.identity.key.clone()));
        let links = self.links.iter().map(|link| {
            let what = format!("the link {:?} of {} for {}", link.link_name, link.actor_id, link.contract_id);
            (what, fingerprint(&(&link.provider_id, &link.values, &link.sources)))
        });
        code.chain(aliases).chain(links)
    }
}

/// Whether a guest has any use for a provider of `contract`.
pub(crate) fn uses(identity: &Prepared, contract: &str, facts: &Facts) -> bool {
    let names = if contract == HTTP_SERVER {
        &identity.exports[..]
    } else {
        &[&identity.imports[..], &identity.exports].concat()
    };
    let is_component = !identity.imports.is_empty() || !identity.exports.is_empty();
    match &identity.contracts {
        _ if is_component => names.iter().any(|name| facts.needs(name, contract)),
        Some(claimed) => claimed.iter().any(|claimed| claimed == contract),
        None => true,
    }
}

/// Values that are all literal go where classic hosts and clients read them too.
fn flatten(sources: &[Source]) -> (StringMap, Vec<Source>) {
    let mut values = StringMap::new();
    for source in sources {
        let Source::Literal(literal) = source else { return (StringMap::new(), sources.to_vec()) };
        espalier_protocol::values::overlay(&mut values, literal.0.clone());
    }
    (values, Vec::new())
}

/// Who needs each thing of which a lattice has only one, and as what. Otherwise two applications would fight over it.
#[derive(Default)]
pub(crate) struct Claims(BTreeMap<String, Vec<(String, String)>>);

impl Claims {
    pub fn add(&mut self, goal: &Goal) {
        goal.claims()
            .for_each(|(what, content)| self.0.entry(what).or_default().push((goal.app.clone(), content)));
    }

    pub fn check(&self, goal: &Goal) -> Result<(), String> {
        let mut own = BTreeMap::new();
        for (what, content) in goal.claims() {
            if let Some((other, _)) = self
                .0
                .get(&what)
                .into_iter()
                .flatten()
                .find(|(app, held)| *app != goal.app && *held != content)
            {
                return Err(format!(
                    "the application {other:?} has {what} too, with other code or values; give this one the same, or undeploy that one first"
                ));
            }
            if own.insert(what.clone(), content).is_some() {
                return Err(format!("two of its actors have {what}; sign one with another"));
            }
        }
        Ok(())
    }
}
