//! The events that report what became of actors and providers.
//!
//! Each generation of classic clients waits for a different event, so a change is told in all
//! three ways. `actor_scaled` and `actor_scale_failed` come last, and repeat the request's id.

use espalier_protocol::command::UNBOUNDED;
use espalier_protocol::{Entity, ProviderSummary};
use serde_json::{Value, json};

use super::loader::{Module, ProviderCode, ProviderKind};
use super::order::{Amount, Order, Step};
use crate::events::PendingEvent;

/// The most events per change that tell of a single instance.
const MAX_SINGULAR: u32 = 100;

/// `total` is the actor's count over all its groups.
pub(super) fn scaled(
    host_id: &str,
    module: &Module,
    order: &Order,
    step: &Step,
    total: u32,
) -> Vec<PendingEvent> {
    let Step { annotations, before, group } = step;
    let common = json!({
        "public_key": module.record.subject, "image_ref": group.reference, "annotations": annotations,
        "host_id": host_id, "claims": claims(module),
    });
    let with = |more: Value| {
        let mut data = common.clone();
        if let (Value::Object(data), Value::Object(more)) = (&mut data, more) {
            data.extend(more);
        }
        data
    };
    // Classic `wash` waits for the reference that it sent, even one from before an update.
    let asked = if order.reference.is_empty() { &group.reference } else { &order.reference };
    let low = group.count.min(*before);
    let high = group.count.max(*before);
    let (singular, plural) = if group.count > *before {
        ("actor_started", "actors_started")
    } else {
        ("actor_stopped", "actors_stopped")
    };
    let instances = (low..high).take(if high == UNBOUNDED { 1 } else { MAX_SINGULAR as usize });
    let mut notices: Vec<PendingEvent> = instances
        .map(|index| {
            let id =
                if index == 0 { group.instance_id.clone() } else { format!("{}-{index}", group.instance_id) };
            (singular, with(json!({ "instance_id": id, "api_version": 1, "image_ref": asked })))
        })
        .collect();
    if high > low {
        notices.push((plural, with(json!({ "count": high - low, "remaining": group.count }))));
    }
    let outcome = json!({
        "max_instances": group.count, "previous": before, "total": total, "image_ref": asked,
        "running_ref": group.reference, "is_command": module.is_command,
        "actor_ref": order.reference, "request_id": order.request_id,
    });
    notices.push(("actor_scaled", with(outcome)));
    notices
}

/// For one group of an actor whose code is now `module`.
pub(super) fn updated(host_id: &str, module: &Module, step: &Step) -> PendingEvent {
    let data = json!({
        "public_key": module.record.subject, "revision": module.revision(), "instance_id": step.group.instance_id,
        "image_ref": step.group.reference, "annotations": step.annotations, "host_id": host_id, "claims": claims(module),
    });
    ("actor_updated", data)
}

/// `running` is the code that goes on serving.
pub(super) fn update_failed(
    host_id: &str,
    order: &Order,
    running: Option<(&Module, &str)>,
    error: &str,
) -> PendingEvent {
    let (revision, instance_id) =
        running.map_or((0, ""), |(module, instance_id)| (module.revision(), instance_id));
    let data = json!({
        "public_key": order.id, "revision": revision, "instance_id": instance_id, "reason": error,
        "image_ref": order.reference, "host_id": host_id,
    });
    ("actor_update_failed", data)
}

/// For an order to scale to zero what is not running.
pub(super) fn already_stopped(host_id: &str, order: &Order) -> Vec<PendingEvent> {
    let data = json!({
        "public_key": order.id, "image_ref": order.reference, "actor_ref": order.reference,
        "annotations": order.annotations, "host_id": host_id, "max_instances": 0, "previous": 0, "total": 0,
        "request_id": order.request_id,
    });
    vec![("actor_scaled", data)]
}

pub(super) fn scale_failed(host_id: &str, order: &Order, error: &str) -> Vec<PendingEvent> {
    let count = if let Amount::Set(count) | Amount::Add(count) = order.amount { count } else { 0 };
    let data = json!({
        "public_key": if order.id.is_empty() { "N/A" } else { &order.id }, "image_ref": order.reference,
        "actor_ref": order.reference, "annotations": order.annotations, "host_id": host_id,
        "max_instances": count, "error": error, "request_id": order.request_id,
    });
    let names: &[&'static str] = match order.may_start() {
        true => &["actor_start_failed", "actors_start_failed", "actor_scale_failed"],
        false => &["actor_stop_failed", "actor_scale_failed"],
    };
    names.iter().map(|name| (*name, data.clone())).collect()
}

fn claims(module: &Module) -> Value {
    let record = &module.record;
    let claims = module.claims.as_ref();
    json!({
        "issuer": record.issuer, "name": record.name, "caps": record.capabilities, "tags": record.tags,
        "call_alias": claims.and_then(|claims| claims.details.call_alias.as_ref()),
        "version": record.version, "revision": claims.and_then(|claims| claims.details.rev),
        "not_before_human": claims.map_or("immediately".into(), |claims| claims.not_before_human()),
        "expires_human": claims.map_or("never".into(), |claims| claims.expires_human()),
    })
}

pub(super) fn provider_started(
    host_id: &str,
    provider: &ProviderSummary,
    code: &ProviderCode,
) -> PendingEvent {
    let (not_before, expires) = match &code.kind {
        ProviderKind::Native(claims, _) => (claims.not_before_human(), claims.expires_human()),
        ProviderKind::Builtin(_) => ("immediately".to_owned(), "never".to_owned()),
    };
    let mut data = provider_data(host_id, provider);
    data["claims"] = json!({
        "issuer": code.record.issuer, "name": provider.name, "version": code.record.version, "tags": null,
        "not_before_human": not_before, "expires_human": expires,
    });
    ("provider_started", data)
}

pub(super) fn provider_stopped(host_id: &str, provider: &ProviderSummary) -> PendingEvent {
    let mut data = provider_data(host_id, provider);
    data["reason"] = "stop".into();
    ("provider_stopped", data)
}

/// The event, and the error that it holds.
pub(super) fn provider_start_failed(reference: &str, link_name: &str, why: &str) -> (PendingEvent, String) {
    let error = format!("cannot start {reference}: {why}");
    (
        (
            "provider_start_failed",
            json!({ "provider_ref": reference, "link_name": link_name, "error": error }),
        ),
        error,
    )
}

pub(super) fn provider_stop_failed(key: &str, link_name: &str, error: &str) -> PendingEvent {
    ("provider_stop_failed", json!({ "public_key": key, "link_name": link_name, "error": error }))
}

/// That `provider` has become healthy or, with a reason, that it no longer is.
pub(super) fn health(provider: &Entity, trouble: Option<&str>) -> PendingEvent {
    let mut data = json!(provider);
    let Some(reason) = trouble else { return ("health_check_passed", data) };
    data["reason"] = reason.into();
    ("health_check_failed", data)
}

fn provider_data(host_id: &str, provider: &ProviderSummary) -> Value {
    json!({
        "public_key": provider.id, "image_ref": provider.image_ref, "link_name": provider.link_name,
        "contract_id": provider.contract_id, "instance_id": provider.instance_id,
        "annotations": provider.annotations, "host_id": host_id,
    })
}
