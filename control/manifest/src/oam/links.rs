//! The traits `linkdef` and `link`.
//!
//! A link of wadm 1.x leads from a caller to a callee, and either may be the provider. Ours joins an actor
//! to a provider in both directions, so two of theirs may be one of ours.

use std::collections::{BTreeMap, BTreeSet};

use espalier_protocol::shape::Name;
use espalier_protocol::values::Source;
use espalier_protocol::{DEFAULT_LINK_NAME, check_token};

use super::Component;
use super::values::{self, Configs};
use crate::field::{self, Field};
use crate::{Application, End, Kind, LinkSpec, Workload, sets};

const HTTP_SERVER: &str = "wasmcloud:httpserver";

impl Component<'_> {
    fn link_name(&self) -> Option<&str> {
        if let Kind::Provider { link_name, .. } = &self.workload.kind { Some(link_name) } else { None }
    }

    fn contract(&self) -> &str {
        self.builtin.map_or(&self.contract, |builtin| builtin.contract.id)
    }
}

/// One trait, with its ends in our order.
struct Link<'c, 'a> {
    field: &'c Field<'a>,
    actor: &'c Component<'a>,
    target: &'c Component<'a>,
    /// Whether it is the provider that has the trait.
    is_inward: bool,
    contracts: Vec<String>,
    name: String,
    sources: Vec<Source>,
}

/// Gives `application` its workloads and joints.
pub(super) fn join(components: &[Component<'_>], configs: &Configs, application: &mut Application) {
    let by_name: BTreeMap<&str, &Component<'_>> =
        components.iter().map(|part| (part.workload.name.as_str(), part)).collect();
    let traits = components.iter().flat_map(|owner| owner.links.iter().map(move |field| (owner, field)));
    let links: Vec<Link<'_, '_>> =
        traits.filter_map(|(owner, field)| read(field, owner, &by_name, configs)).collect();

    let mut link_names = BTreeMap::<&str, BTreeSet<&str>>::new();
    for link in links.iter().filter(|link| link.target.link_name().is_some()) {
        link_names.entry(&link.target.workload.name).or_default().insert(&link.name);
    }
    // A provider of ours serves one link name, so a capability with several is several workloads.
    let workload_name = |component: &Component<'_>, link_name: &str| {
        let name = &component.workload.name;
        match link_names.get(name.as_str()) {
            Some(names) if names.len() > 1 => format!("{name}/{link_name}"),
            _ => name.clone(),
        }
    };
    for component @ Component { workload, .. } in components {
        match (&workload.kind, link_names.get(workload.name.as_str())) {
            (Kind::Provider { configuration, .. }, Some(names)) => {
                application.workloads.extend(names.iter().map(|name| Workload {
                    name: workload_name(component, name),
                    kind: Kind::Provider {
                        link_name: (*name).to_owned(),
                        configuration: configuration.clone(),
                    },
                    ..workload.clone()
                }))
            }
            _ => application.workloads.push(workload.clone()),
        }
    }

    let mut places = BTreeMap::<(&str, &str, &str), (usize, &Link<'_, '_>)>::new();
    for link @ Link { actor, target, .. } in &links {
        for contract in &link.contracts {
            let told_by = if contract.is_empty() { &target.workload.name } else { contract };
            match places.get(&(&actor.workload.name, told_by, &link.name)) {
                Some((place, earlier))
                    if std::ptr::eq(earlier.target, *target)
                        && (earlier.is_inward != link.is_inward || earlier.sources == link.sources) =>
                {
                    application.joints[*place].sources.extend(link.sources.iter().cloned())
                }
                Some((_, earlier)) => link.field.error(format!(
                    "{:?} is linked for {told_by} already, to {:?}; remove one link, or give it another name",
                    actor.workload.name, earlier.target.workload.name
                )),
                None => {
                    places.insert(
                        (&actor.workload.name, told_by, &link.name),
                        (application.joints.len(), link),
                    );
                    application.joints.push(LinkSpec {
                        actor: End::Workload(actor.workload.name.clone()),
                        target: End::Workload(workload_name(target, &link.name)),
                        contract: contract.clone(),
                        link_name: link.name.clone(),
                        sources: defaults(link).into_iter().chain(link.sources.iter().cloned()).collect(),
                        if_used: false,
                    });
                }
            }
        }
    }
}

/// Applications share one HTTP server, so each link says whose defaults it expects.
fn defaults(link: &Link<'_, '_>) -> Vec<Source> {
    let Component { builtin, has_own_defaults, defaults, .. } = link.target;
    let mut sources = Vec::new();
    if builtin.is_some_and(|builtin| builtin.contract.id == HTTP_SERVER) {
        let is_image = !has_own_defaults;
        sources.push(sets::value("DEFAULTS", if is_image { "classic" } else { "builtin" }));
        sources.extend((is_image && link.is_inward).then(|| sets::value("DEFAULT_ADDRESS", "0.0.0.0:8000")));
    }
    sources.extend(defaults.iter().cloned());
    sources
}

fn read<'c, 'a>(
    field: &'c Field<'a>,
    owner: &'c Component<'a>,
    components: &BTreeMap<&str, &'c Component<'a>>,
    configs: &Configs,
) -> Option<Link<'c, 'a>> {
    let known = [
        "target",
        "values",
        "namespace",
        "package",
        "interfaces",
        "name",
        "source",
        "source_config",
        "target_config",
    ];
    let end = field.expect(&known, &[]).need("target", "store")?;
    let named = if end.is_map() { end.need("name", "store")? } else { end };
    let given = named.text()?;
    let Some(other) = components.get(given).copied() else {
        let names: Vec<&str> = components.keys().copied().take(50).collect();
        named.error(format!("no component is called {given:?}; {}", field::hint(given, &names)));
        return None;
    };
    let is_inward = owner.link_name().is_some();
    let (actor, target) = if is_inward { (other, owner) } else { (owner, other) };
    if actor.link_name().is_some() {
        named.error("both ends are capabilities; a link needs a component at one end");
        return None;
    }
    let name = field.string("name").unwrap_or(target.link_name().unwrap_or(DEFAULT_LINK_NAME).to_owned());
    field.get("name").map(|field| field.check(check_token("the link name", &name)));
    if target.link_name().is_none() && name != DEFAULT_LINK_NAME {
        field.warn(
            "a component's import takes only the link called default, so this one serves only classic actors",
        );
    }
    let values = field.strings("values");
    field.get("values").inspect(|field| field.check_values(&values, target.builtin));
    let mut sources = Vec::new();
    for side in ["source", "target"] {
        let is_providers = target.link_name().is_some() && (side == "source") == is_inward;
        let older = format!("{side}_config");
        let builtin = target.builtin.filter(|_| is_providers);
        let mut found = configs.read(field, &older, builtin);
        if let Some(end) = field.get(side).filter(Field::is_map) {
            found.extend(configs.read(end.expect(&["name", "config", "secrets"], &[]), "config", builtin));
            found.extend(values::secrets(&end));
        }
        match field.get(&older).or_else(|| field.get(side)) {
            Some(end) if !is_providers && !found.is_empty() => {
                end.warn("its values have no effect: only a capability reads a link's; give a component its own config")
            }
            _ => sources.extend(found),
        }
    }
    sources.extend(sets::literal(field, values));
    Some(Link { field, actor, target, is_inward, contracts: contracts(field, target)?, name, sources })
}

/// What the trait's interfaces come to here: a provider's one contract, or each interface of an actor.
fn contracts(field: &Field<'_>, target: &Component<'_>) -> Option<Vec<String>> {
    let is_provider = target.link_name().is_some();
    if is_provider && ["namespace", "package", "interfaces"].iter().all(|key| field.get(key).is_none()) {
        return Some(vec![target.contract().to_owned()]);
    }
    if field.get("namespace").or(field.get("package")).is_none() {
        field.error(format!(
            "{:?} is no capability; name one, or give the namespace, package and interfaces that it serves",
            target.workload.name
        ));
        return None;
    }
    let namespace = field.need("namespace", "wasi");
    let package = field.need("package", "keyvalue");
    let namespace = namespace?.text()?;
    let package = Name::new(package?.text()?).path;
    let namespace = if namespace == "wrpc" { "wasi" } else { namespace };
    let items = field.list("interfaces");
    let mut contracts = BTreeSet::new();
    let providers = field.context().providers();
    for item in &items {
        let path = format!("{namespace}:{package}/{}", Name::new(item.text()?).path);
        let provider = providers.iter().find(|provider| provider.contract.covers(&path));
        match provider.map(|provider| provider.contract.id) {
            Some(contract) if !is_provider => item.error(format!(
                "only a provider of {contract} can serve {path}; link a capability, or compose the components"
            )),
            Some(contract) if ![contract, ""].contains(&target.contract()) => item.error(format!(
                "{:?} serves {}, and this needs {contract}; name another target",
                target.workload.name,
                target.contract()
            )),
            None if target.builtin.is_some() && !path.ends_with("/types") => {
                item.warn(format!("it has no effect: {:?} does not serve {path}", target.workload.name))
            }
            _ => drop(contracts.insert(path)),
        }
    }
    Some(match () {
        () if is_provider => vec![target.contract().to_owned()],
        () if items.is_empty() => vec![format!("{namespace}:{package}")],
        () => contracts.into_iter().collect(),
    })
}
