//! Host manifests: those of `wash ctl apply`, and those of waSCC before them.

use espalier_protocol::{DEFAULT_LINK_NAME, StringMap, app, check_entity, check_key, check_token};

use crate::field::Field;
use crate::{Application, End, Kind, LinkSpec, Manifest, Workload, sets};

const KEYS: [&str; 6] = ["actors", "capabilities", "links", "bindings", "labels", "name"];
/// Each contract of waSCC, ours in its place, and the provider that serves it unless the manifest has one.
const CONTRACTS: [(&str, &str, &str); 5] = [
    ("wascc:http_server", "wasmcloud:httpserver", "builtin://httpserver"),
    ("wascc:http_client", "wasmcloud:httpclient", "builtin://httpclient"),
    ("wascc:keyvalue", "wasmcloud:keyvalue", "builtin://redis"),
    ("wascc:messaging", "wasmcloud:messaging", "builtin://messaging"),
    ("wascc:blobstore", "wasmcloud:blobstore", "builtin://blobstore-fs"),
];
/// A part of the name of each of waSCC's plugins, and what does its work. Hosts themselves serve the last two.
const PLUGINS: [(&str, &str); 8] = [
    ("httpsrv", "builtin://httpserver"),
    ("http_client", "builtin://httpclient"),
    ("redis", "builtin://redis"),
    ("keyvalue", "builtin://keyvalue"),
    ("nats", "builtin://messaging"),
    ("_fs", "builtin://blobstore-fs"),
    ("logging", ""),
    ("extras", ""),
];

pub(crate) fn is_one(root: &Field<'_>) -> bool {
    root.is_map() && root.entries().iter().any(|(key, _)| KEYS[..5].contains(key))
}

pub(crate) fn read(root: &Field<'_>) -> Manifest {
    root.expect(&KEYS, &[]);
    let name = root.string("name").unwrap_or(root.context().default_name().to_owned());
    root.get("name").unwrap_or(root.clone()).check(app::check_name(&name));
    let mut application = Application { name, ..Application::default() };
    for field in root.list("actors") {
        let image = field.text().map(|given| field.image_as(&reference(given))).unwrap_or_default();
        // An actor that is listed twice runs two calls at once.
        match application.workloads.iter_mut().find(|workload| workload.image == image) {
            Some(earlier) => earlier.scaling.count += 1,
            None => add(&mut application, image, Kind::Actor),
        }
    }
    root.list("capabilities").iter().for_each(|field| _ = capability(field, &mut application));
    for field in root.list("links").iter().chain(&root.list("bindings")) {
        let Some(joint) = link(field, &application) else { continue };
        let is_same = |other: &LinkSpec| {
            (&other.actor, &other.contract, &other.link_name)
                == (&joint.actor, &joint.contract, &joint.link_name)
        };
        if application.joints.iter().any(is_same) {
            field.error(
                "the actor is linked for this contract already; remove one link, or give it another name",
            );
        }
        application.joints.push(joint);
    }
    Manifest { application, host_labels: Some(root.strings("labels")), ..Manifest::default() }
}

/// Here a file needs no `file://`.
fn reference(given: &str) -> String {
    let is_path = given.starts_with(['.', '/'])
        || !given.contains(':') && [".wasm", ".par", ".gz"].iter().any(|end| given.ends_with(end));
    if is_path { format!("file://{given}") } else { given.to_owned() }
}

/// Names the workload after its image.
fn add(application: &mut Application, image: String, kind: Kind) {
    let stem = image.rsplit('/').next().unwrap_or_default().split([':', '@', '.']).next().unwrap_or_default();
    let is_taken = application.workloads.iter().any(|workload| workload.name == stem);
    let name = if is_taken { format!("{stem}#{}", application.workloads.len() + 1) } else { stem.to_owned() };
    application.workloads.push(Workload { name, image, kind, ..Workload::default() });
}

fn link_name(field: &Field<'_>, keys: [&str; 2]) -> String {
    let given = keys
        .iter()
        .find_map(|key| field.get(key))
        .and_then(|field| Some((field.text().filter(|name| !name.is_empty())?, field)));
    given
        .inspect(|(name, field)| _ = field.check(check_token("the link name", name)))
        .map_or(DEFAULT_LINK_NAME, |(name, _)| name)
        .to_owned()
}

fn capability(field: &Field<'_>, application: &mut Application) -> Option<()> {
    field.expect(&["image_ref", "link_name", "path", "binding_name"], &[]);
    let place = field.get("path").or_else(|| field.need("image_ref", "builtin://httpserver"))?;
    let given = place.text()?;
    let is_plugin = [".so", ".dylib", ".dll"].iter().any(|end| given.ends_with(end))
        || given.starts_with("wascc.azurecr.io/");
    let file = given.rsplit('/').next().unwrap_or_default();
    let image = match PLUGINS.iter().find(|(part, _)| file.contains(part)) {
        _ if !is_plugin => place.image_as(&reference(given)),
        Some((_, "")) => return None,
        Some((_, builtin)) => (*builtin).to_owned(),
        None => {
            place.error("a waSCC plugin cannot be loaded, and no built-in provider does this one's work; give a provider archive");
            return None;
        }
    };
    let kind =
        Kind::Provider { link_name: link_name(field, ["link_name", "binding_name"]), configuration: None };
    if application.workloads.iter().any(|other| (&other.image, &other.kind) == (&image, &kind)) {
        field.error("this provider is listed twice with one link name; remove one, or give it another");
    }
    add(application, image, kind);
    Some(())
}

fn link(field: &Field<'_>, application: &Application) -> Option<LinkSpec> {
    field.expect(
        &["actor", "provider_id", "contract_id", "link_name", "values", "capability", "binding"],
        &[],
    );
    let actor = field.need("actor", "M…")?;
    let actor = match (
        actor.text()?,
        application
            .workloads
            .iter()
            .find(|part| Some(&*part.name) == actor.text() && part.kind == Kind::Actor),
    ) {
        (_, Some(listed)) => End::Workload(listed.name.clone()),
        (key, None) => {
            let listed: Vec<&str> = application
                .workloads
                .iter()
                .filter(|part| part.kind == Kind::Actor)
                .map(|part| part.name.as_str())
                .collect();
            let fix = if listed.is_empty() {
                String::new()
            } else {
                format!(", or a listed actor: {}", listed.join(", "))
            };
            End::Key(
                actor.check(
                    check_key("the actor", key, 'M')
                        .map(|()| key.to_owned())
                        .map_err(|error| format!("{error}{fix}")),
                )?,
            )
        }
    };
    let named = field.get("capability").or_else(|| field.need("contract_id", "wasmcloud:httpserver"))?;
    let given = named.text()?;
    let link_name = link_name(field, ["link_name", "binding"]);
    let mut values = field.strings("values");
    if matches!(given, "wascc:logging" | "wascc:extras") {
        return None;
    }
    let mapped = CONTRACTS.iter().find(|(old, new, _)| [*old, *new].contains(&given));
    let contract = mapped.map_or(given, |(_, contract, _)| contract).to_owned();
    if given == "wascc:http_server" {
        listen_as_wascc(&mut values);
    }
    let builtin = |image: &str| field.context().provider(image);
    let is_named = |workload: &&Workload| matches!(&workload.kind, Kind::Provider { link_name: name, .. } if *name == link_name);
    let mut listed =
        application.workloads.iter().filter(is_named).filter_map(|workload| builtin(&workload.image));
    let (key, provider) = match field.get("provider_id") {
        Some(id) => {
            let key = id.text().and_then(|key| id.check(check_entity("the provider", key).map(|()| key)))?;
            (key, listed.find(|builtin| builtin.key == key))
        }
        None => {
            let provider =
                listed.find(|builtin| builtin.contract.id == contract).or_else(|| builtin(mapped?.2));
            (
                named
                    .check(provider.ok_or(
                        "no built-in provider serves this contract; add the provider_id of one that does",
                    ))?
                    .key,
                provider,
            )
        }
    };
    field.get("values").inspect(|field| field.check_values(&values, provider));
    let sources = sets::literal(field, values).into_iter().collect();
    Some(LinkSpec { actor, target: End::Key(key.to_owned()), contract, link_name, sources, if_used: false })
}

/// There, `HOST` is the address to listen on, and by default every one.
fn listen_as_wascc(values: &mut StringMap) {
    if !values.contains_key("ADDRESS") {
        let host = values.remove("HOST");
        let port = values.remove("PORT");
        values.insert(
            "ADDRESS".to_owned(),
            format!("{}:{}", host.as_deref().unwrap_or("0.0.0.0"), port.as_deref().unwrap_or("8080")),
        );
    }
}
