//! Whom a guest means, and who may call whom. These are pure functions of a snapshot.

use std::sync::Arc;

use espalier_protocol::CallErrorKind::{BadRequest, NoLink, NoSuchAlias, NotPermitted};
use espalier_protocol::shape::InterfaceTypes;
use espalier_protocol::text::word;
use espalier_protocol::{CallError, ClaimsRecord, DEFAULT_LINK_NAME, Entity, is_key};

use crate::lattice::{Route, Snapshot, UNSIGNED};

/// The entity that the actor with `claims` means by a namespace and a binding, if it may call it.
pub(super) fn resolve(
    snapshot: &Snapshot,
    claims: &ClaimsRecord,
    namespace: &str,
    binding: &str,
) -> Result<Arc<Entity>, CallError> {
    let actor = &claims.subject;
    let link_name = if binding.is_empty() { DEFAULT_LINK_NAME } else { binding };
    let is_interface = namespace.contains(':') && namespace.contains('/');
    let of_package =
        || snapshot.link_for_import(actor, namespace).filter(|_| is_interface && binding.is_empty());
    if let Some(route) = snapshot.link(actor, namespace, link_name).or_else(of_package) {
        // Actors need no claim to call each other.
        if !route.link.joins_actors() {
            check_claim(claims, &route.link.contract_id)?;
        }
        return Ok(route.provider.clone());
    }
    let target = if is_key(namespace, 'M') {
        Arc::new(Entity::actor(namespace))
    } else if let Some(target) = snapshot.alias(namespace) {
        target.clone()
    } else if is_interface {
        return Err(no_link(actor, "<actor>", namespace, link_name));
    } else if namespace.contains(':') {
        check_claim(claims, namespace)?;
        return Err(no_link(actor, "<provider>", namespace, link_name));
    } else {
        return Err(no_such_alias(snapshot, namespace));
    };
    if claims.issuer == UNSIGNED {
        return Err(NotPermitted.because(format!(
            "actor {actor} is unsigned, so it may use only what it is linked to; sign it with `wash claims sign`"
        )));
    }
    Ok(target)
}

/// Checks that `target` still exports `interface` as the component `caller` imports it. An update may have changed that.
pub(super) fn check_types(
    snapshot: &Snapshot,
    caller: Option<&InterfaceTypes>,
    interface: &str,
    target: &Entity,
) -> Result<(), CallError> {
    if caller.is_none() || !target.is_actor() {
        return Ok(());
    }
    InterfaceTypes::check_link(interface, caller, snapshot.shape(&target.public_key))
        .map_err(|why| BadRequest.because(format!("the link to {target} cannot be used: {why}")))
}

/// Checks a call to the actor with `claims`.
///
/// Other actors may always call it, and so may an operator, whose origin has no contract.
pub(super) fn admit_to_actor(
    snapshot: &Snapshot,
    origin: &Entity,
    claims: &ClaimsRecord,
) -> Result<(), CallError> {
    if origin.is_actor() || origin.contract_id.is_empty() {
        return Ok(());
    }
    check_claim(claims, &origin.contract_id)?;
    link_between(snapshot, &claims.subject, origin).map(drop)
}

/// The link over which `origin` may call `provider`.
pub(super) fn admit_to_provider(
    snapshot: &Snapshot,
    origin: &Entity,
    provider: &Entity,
) -> Result<Arc<Route>, CallError> {
    link_between(snapshot, &origin.public_key, provider).cloned()
}

/// Checks the claims that the lattice has for a caller on another host. It has none for some.
pub(super) fn check_stored_claim(
    snapshot: &Snapshot,
    origin: &Entity,
    provider: &Entity,
) -> Result<(), CallError> {
    snapshot.claims(&origin.public_key).map_or(Ok(()), |claims| check_claim(claims, &provider.contract_id))
}

fn link_between<'a>(
    snapshot: &'a Snapshot,
    actor: &str,
    provider: &Entity,
) -> Result<&'a Arc<Route>, CallError> {
    let Entity { public_key, link_name, contract_id } = provider;
    let route =
        snapshot.link(actor, contract_id, link_name).filter(|route| route.link.provider_id == *public_key);
    route.ok_or_else(|| no_link(actor, public_key, contract_id, link_name))
}

/// An unsigned actor has no claims, and its links alone decide.
fn check_claim(claims: &ClaimsRecord, contract: &str) -> Result<(), CallError> {
    if claims.issuer == UNSIGNED || claims.capabilities.iter().any(|claimed| claimed == contract) {
        return Ok(());
    }
    let actor = &claims.subject;
    let contract = word(contract);
    Err(NotPermitted.because(format!(
        "actor {actor} has no claim to {contract}; sign it again with `wash claims sign <module> --cap {contract}`"
    )))
}

fn no_link(actor: &str, provider: &str, contract: &str, link_name: &str) -> CallError {
    let actor = word(actor);
    let contract = word(contract);
    let provider = if is_key(provider, 'V') || provider == "<actor>" { provider } else { "<provider>" };
    let flag =
        if link_name == DEFAULT_LINK_NAME { String::new() } else { format!(" -l {}", word(link_name)) };
    NoLink.because(format!(
        "actor {actor} has no link for {contract}; make one with `wash link put {actor} {provider} {contract}{flag}`"
    ))
}

fn no_such_alias(snapshot: &Snapshot, alias: &str) -> CallError {
    let normal = espalier_claims::normalise_alias(alias);
    let fix = match snapshot.alias(&normal) {
        Some(_) => format!("aliases are normalised when they are signed, so call {normal:?}"),
        None => format!("start an actor that is signed with `--call-alias {}`", word(&normal)),
    };
    NoSuchAlias.because(format!("no actor has the call alias {alias:?}; {fix}"))
}
