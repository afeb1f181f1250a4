//! The OAM manifests of wadm, 0.x and 1.x.

mod links;
mod scalers;
mod values;

use espalier_protocol::capability::ProviderInfo;
use espalier_protocol::text::nearest;
use espalier_protocol::values::Source;
use espalier_protocol::{DEFAULT_LINK_NAME, check_token};

use self::values::Configs;
use crate::field::Field;
use crate::{Kind, Manifest, Workload, metadata};

/// A component, with what its links need to know.
struct Component<'a> {
    workload: Workload,
    builtin: Option<ProviderInfo>,
    /// Whether its image is written as `builtin://…`, and so it expects our defaults and not those of wasmCloud.
    has_own_defaults: bool,
    /// The contract that a provider is said to serve, or empty.
    contract: String,
    /// A provider's values, which each of its links starts from.
    defaults: Vec<Source>,
    links: Vec<Field<'a>>,
}

pub(crate) fn read(root: &Field<'_>) -> Manifest {
    let (mut manifest, Some(spec)) = metadata::read(root, "core.oam.dev/v1beta1") else {
        return Manifest::default();
    };
    spec.expect(
        &["components"],
        &[("policies", "secrets are the lattice's own, which `wash secrets` keeps")],
    );
    let fields = spec.need("components", "[…]").map(|list| list.items()).unwrap_or_default();
    let configs = Configs::defined_in(&spec);
    let mut names = std::collections::BTreeSet::new();
    let mut component =
        |field| component(field, metadata::part_name(field, |name| !names.insert(name.to_owned())), &configs);
    let components: Vec<Component<'_>> = fields.iter().map(&mut component).collect();
    let images = fields.iter().map(|field| field.get("properties")?.get("image"));
    metadata::check_images(images.zip(components.iter().map(|component| &component.workload)));
    links::join(&components, &configs, &mut manifest.application);
    manifest
}

fn component<'a>(field: &Field<'a>, name: String, configs: &Configs) -> Component<'a> {
    field.expect(&["name", "type", "properties", "traits"], &[]);
    let kind =
        field.need("type", "component").and_then(|kind| kind.one_of(&["actor", "component", "capability"]));
    let is_provider = kind == Some("capability");
    let mut component = Component {
        workload: Workload { name, ..Workload::default() },
        builtin: None,
        has_own_defaults: false,
        contract: String::new(),
        defaults: Vec::new(),
        links: Vec::new(),
    };
    if let Some(properties) = field.need("properties", "{image: …}") {
        read_properties(&properties, is_provider, configs, &mut component);
    }
    let mut has_scaler = false;
    for item in field.list("traits") {
        item.expect(&["type", "properties"], &[]);
        let (Some(kind), Some(properties)) =
            (item.need("type", "spreadscaler"), item.need("properties", "{…}"))
        else {
            continue;
        };
        const TRAITS: [&str; 4] = ["spreadscaler", "daemonscaler", "link", "linkdef"];
        match kind.text().unwrap_or("link") {
            "link" | "linkdef" => component.links.push(properties),
            "spreadscaler" | "daemonscaler" if has_scaler => {
                kind.error("a component has one scaler; merge them, with a spread for each")
            }
            scaler @ ("spreadscaler" | "daemonscaler") => {
                (component.workload.scaling, has_scaler) =
                    (scalers::read(&properties, scaler == "daemonscaler"), true)
            }
            other if nearest(other, TRAITS).is_some() => drop(kind.one_of(&TRAITS)),
            _ => kind.warn(format!("it has no effect: the traits are {}", TRAITS.join(", "))),
        }
    }
    component
}

fn read_properties(
    properties: &Field<'_>,
    is_provider: bool,
    configs: &Configs,
    component: &mut Component<'_>,
) {
    let known = ["image", "config", "secrets", "application", "contract", "link_name"];
    properties.expect(&known[..if is_provider { 6 } else { 4 }], &[("id", "its key is its id")]);
    let workload = &mut component.workload;
    match properties.get("application") {
        Some(shared) => shared.error(
            "a component cannot be taken from another application; give its image, and the two share it",
        ),
        None => {
            workload.image =
                properties.need("image", "registry/name:1.0").map(|image| image.image()).unwrap_or_default()
        }
    }
    // In wadm 0.x, a provider's `config` is its own document. Later it is a list of named values.
    let document = properties.get("config").filter(|config| is_provider && !config.is_list());
    component.builtin = properties.context().provider(&workload.image).filter(|_| is_provider);
    component.has_own_defaults =
        properties.string("image").is_some_and(|image| image.starts_with("builtin://"));
    let mut sources =
        if document.is_none() { configs.read(properties, "config", component.builtin) } else { Vec::new() };
    sources.extend(values::secrets(properties));
    if !is_provider {
        if let Some(secrets) = properties.get("secrets") {
            secrets.warn(
                "hosts do not serve wasmcloud:secrets, so the component gets these through wasi:config",
            );
        }
        return workload.config = sources;
    }
    let link_name = properties
        .string("link_name")
        .filter(|name| !name.is_empty())
        .unwrap_or(DEFAULT_LINK_NAME.to_owned());
    properties.get("link_name").map(|field| field.check(check_token("the link name", &link_name)));
    let configuration = document.and_then(|document| match document.is_map() {
        true => Some(document.typed_json().to_string()),
        false => document.text().map(str::to_owned),
    });
    workload.kind = Kind::Provider { link_name, configuration };
    component.defaults = sources;
    component.contract = properties.string("contract").unwrap_or_default();
    if let (Some(field), Some(contract)) =
        (properties.get("contract"), component.builtin.map(|builtin| builtin.contract.id))
        && component.contract != contract
    {
        field.error(format!("this image serves {contract}; name that contract, or another image"));
    }
}
