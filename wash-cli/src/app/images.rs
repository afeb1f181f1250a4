//! What a manifest's text does not show of a change: a tag that has moved, and an actor whose key is new.
//!
//! Only hosts need be able to reach a registry, so they are asked. One that cannot say, as wadm cannot, holds nothing up.

use espalier_claims::module;
use espalier_client::Client;
use espalier_manifest::{Application, End, LinkSpec, Workload, text_of};
use espalier_protocol::StringMap;
use espalier_protocol::app::{InspectRequest, Operation, Request};
use espalier_protocol::capability::ProviderInfo;

use super::{ManifestFile, builtin};
use crate::output::note;

/// The warning for a tag that the host which was asked could not look up.
pub(super) fn unchecked(tag: &str) -> String {
    format!(
        "warning: the host could not look up {tag}, so it is taken to be what it was; if it has moved, try again, or name the \
         image by its digest"
    )
}

/// A component whose image has another digest than it had.
pub(super) struct Moved {
    pub component: String,
    pub before: String,
    pub after: String,
}

/// The components of `application` whose tags have moved since its `version` was stored.
pub(super) async fn moved_since(client: &Client, application: &Application, version: &str) -> Vec<Moved> {
    let mut request = InspectRequest::default();
    request.version = Some(version.to_owned());
    request.digests_of = application.workloads.iter().map(|workload| workload.image.clone()).collect();
    let inspection = client.inspect_application(&application.name, &request).await.unwrap_or_default();
    let is_unchecked = |workload: &&Workload| {
        inspection.pinned.contains_key(&workload.name) && !inspection.digests.contains_key(&workload.image)
    };
    let in_registries = application
        .workloads
        .iter()
        .filter(|workload| !workload.image.contains('@') && builtin(&workload.image).is_none());
    in_registries.filter(is_unchecked).for_each(|workload| note(unchecked(&workload.image)));
    let digest =
        |workload: &Workload| Some((workload.name.clone(), inspection.digests.get(&workload.image)?.clone()));
    moved(&inspection.pinned, application.workloads.iter().filter_map(digest).collect())
}

/// The components that have other digests in the version `to` of the application `name` than in `from`.
pub(super) async fn moved_between(client: &Client, name: &str, from: &str, to: &str) -> Vec<Moved> {
    let pinned = async |version: &str| {
        let mut request = InspectRequest::default();
        request.version = Some(version.to_owned());
        client.inspect_application(name, &request).await.unwrap_or_default().pinned
    };
    moved(&pinned(from).await, pinned(to).await)
}

fn moved(before: &StringMap, after: StringMap) -> Vec<Moved> {
    let compare = |(component, after): (String, String)| {
        let before = before.get(&component).filter(|before| **before != after)?.clone();
        Some(Moved { component, before, after })
    };
    after.into_iter().filter_map(compare).collect()
}

/// The same as [`left_behind`], for the stored version that `request` names.
pub(super) async fn left_behind_by_version(client: &Client, name: &str, request: &Request) -> Vec<String> {
    let Ok(reply) = client.application(Operation::Get, name, request).await else { return Vec::new() };
    let file = ManifestFile::given(&text_of(reply.manifest.iter().chain(&reply.documents)), StringMap::new());
    match file.reading.manifests.first() {
        Some(manifest) => left_behind(client, &file, &manifest.application).await,
        None => Vec::new(),
    }
}

/// A warning for each store of private data that an actor of `application`, which is in `file`, would lose with its key.
pub(super) async fn left_behind(
    client: &Client,
    file: &ManifestFile,
    application: &Application,
) -> Vec<String> {
    let mut stores = Vec::new();
    for link_spec in &application.joints {
        if let Some(store) = private_store(application, link_spec)
            && !names_a_bucket(client, file, link_spec).await
        {
            stores.push(store);
        }
    }
    if stores.is_empty() {
        return Vec::new();
    }
    let local_key = |workload: &Workload| {
        let bytes = file.artifact(&workload.image)?;
        Some(
            module::verify(bytes)
                .ok()?
                .map_or_else(|| module::unsigned_key(bytes), |claims| claims.record().subject),
        )
    };
    let mut request = InspectRequest::default();
    let served =
        client.inspect_application(&application.name, &request).await.unwrap_or_default().served_keys;
    stores.retain(|(actor, _)| served.contains_key(&actor.name));
    request.keys_of = stores
        .iter()
        .filter(|(actor, _)| file.artifact(&actor.image).is_none())
        .map(|(actor, _)| actor.image.clone())
        .collect();
    let keys = match request.keys_of.is_empty() {
        true => StringMap::new(),
        false => client.inspect_application(&application.name, &request).await.unwrap_or_default().keys,
    };
    let warning = |(actor, provider): &(&Workload, &ProviderInfo)| {
        let before = &served[&actor.name];
        let after = local_key(actor).or(keys.get(&actor.image).cloned()).filter(|after| after != before)?;
        let remedy = match provider.value("BUCKET").is_some() {
            true => format!("give its link the value BUCKET: {before}"),
            false => format!(
                "rename its directory under ROOT from {before} to {after}, after removing any that has the new name"
            ),
        };
        Some(format!(
            "warning: {} has a new key, so it gets an empty store in {}, and what it has stored is left behind; to keep that, \
             {remedy}, or sign it with its former key",
            actor.name, provider.reference
        ))
    };
    stores.iter().filter_map(warning).collect()
}

/// The actor and provider of `link_spec`, if that keeps data under the actor's key.
fn private_store<'a>(
    application: &'a Application,
    link_spec: &LinkSpec,
) -> Option<(&'a Workload, &'static ProviderInfo)> {
    let workload = |end: &End| {
        application
            .workloads
            .iter()
            .find(|workload| matches!(end, End::Workload(name) if *name == workload.name))
    };
    let key = match &link_spec.target {
        End::Key(key) => key.as_str(),
        target => builtin(&workload(target)?.image)?.key,
    };
    let is_private = |provider: &&ProviderInfo| provider.value("BUCKET").or(provider.value("ROOT")).is_some();
    Some((workload(&link_spec.actor)?, crate::capabilities().by_key(key).filter(is_private)?))
}

async fn names_a_bucket(client: &Client, file: &ManifestFile, link_spec: &LinkSpec) -> bool {
    for source in &link_spec.sources {
        let mut set = None;
        if let Some(reference) = source.reference() {
            set =
                file.reading.sets.iter().find(|set| set.name == reference.set).map(|set| set.values.clone());
            if set.is_none() {
                set = client.values(&reference.set).await.ok().flatten();
            }
        }
        let values = source.read(|_| set.as_ref().map(Ok)).unwrap_or_default();
        if values.iter().any(|(name, _)| name.eq_ignore_ascii_case("BUCKET")) {
            return true;
        }
    }
    false
}
