//! `WorkloadDeployment`, of `runtime.wasmcloud.dev/v1alpha1`.
//!
//! Its host interfaces are links to built-in providers, which run on every host that it may run on.

use espalier_protocol::capability::ProviderInfo;
use espalier_protocol::program::Restart;
use espalier_protocol::values::Source;
use espalier_protocol::{DEFAULT_LINK_NAME, StringMap, check_key, check_token};

use crate::field::Field;
use crate::{Application, End, HOST_ID, Kind, LinkSpec, Manifest, Scaling, Workload, metadata, sets};

/// How many calls one replica runs at once, unless `maxConcurrency` says.
const CONCURRENCY: u32 = 256;
const NO_FILES: &str = "guests get no files on a lattice; use wasi:blobstore";
const NO_SOCKETS: &str = "guests get no sockets on a lattice";
pub(crate) const PULL_SECRET: &str = "hosts log in to registries with their own credentials";
pub(crate) const PULL_POLICY: &str = "a tag is looked up once, when a version is deployed";

pub(crate) fn read(root: &Field<'_>) -> Manifest {
    let (mut manifest, Some(spec)) = metadata::read(root, "runtime.wasmcloud.dev/v1alpha1") else {
        return Manifest::default();
    };
    let unhonoured = [
        ("deployPolicy", "every update is a rolling one"),
        ("artifacts", "give each component its image"),
        ("kubernetes", "there is no Kubernetes here"),
    ];
    spec.expect(&["replicas", "template"], &unhonoured);
    let count = spec.get("replicas").and_then(|replicas| replicas.number()).unwrap_or(1);
    let template = spec.need("template", "{spec: …}");
    let spec = template.and_then(|template| {
        template.expect(&["spec", "labels", "annotations", "metadata"], &[]).need("spec", "…")
    });
    if let Some(spec) = spec {
        read_template(&spec, count, &mut manifest.application);
    }
    manifest
}

fn read_template(spec: &Field<'_>, count: u32, application: &mut Application) {
    let unhonoured = [("volumes", NO_FILES), ("environment", "select hosts by their labels")];
    spec.expect(&["hostSelector", "hostId", "components", "service", "hostInterfaces"], &unhonoured);
    let mut requirements = spec.strings("hostSelector");
    if let (Some(field), Some(id)) = (spec.get("hostId"), spec.string("hostId")) {
        field.check(check_key("the host id", &id, 'N'));
        requirements.insert(HOST_ID.to_owned(), id);
    }
    let scaling =
        Scaling { count, spreads: metadata::selected("hostSelector", requirements), ..Scaling::default() };
    let mut guests = Vec::new();
    let mut names = std::collections::BTreeSet::new();
    for field in spec.list("components") {
        let unhonoured = [
            ("imagePullSecret", PULL_SECRET),
            ("imagePullPolicy", PULL_POLICY),
            ("maxInvocations", "a warm instance serves up to 10,000 calls"),
        ];
        field.expect(&["name", "image", "localResources", "maxConcurrency", "poolSize"], &unhonoured);
        let name = metadata::part_name(&field, |name| !names.insert(name.to_owned()));
        let each = field.get("maxConcurrency").and_then(|limit| limit.number()).filter(|limit| *limit > 0);
        guests.push(guest(
            &field,
            name,
            Kind::Actor,
            Scaling { each: each.unwrap_or(CONCURRENCY), ..scaling.clone() },
        ));
        let is_warm = field.get("poolSize").and_then(|size| size.number()).is_some_and(|size| size > 0);
        guests.last_mut().into_iter().for_each(|(workload, _)| workload.is_warm = is_warm);
    }
    let images = spec.list("components").into_iter().map(|field| field.get("image"));
    metadata::check_images(images.zip(guests.iter().map(|(workload, _)| workload)));
    if let Some(field) = spec.get("service") {
        let unhonoured = [
            ("imagePullSecret", PULL_SECRET),
            ("imagePullPolicy", PULL_POLICY),
            ("maxRestarts", "a service is always restarted"),
        ];
        field.expect(&["image", "localResources"], &unhonoured);
        let kind =
            Kind::Program { name: application.name.clone(), args: Vec::new(), restart: Restart::Always };
        guests.push(guest(&field, "(service)".to_owned(), kind, scaling.clone()));
    }
    if guests.is_empty() && spec.need("components", "[{name: api, image: …}]").is_some() {
        spec.error("it has neither components nor a service; add one");
    }
    application.workloads = guests.iter().map(|(workload, _)| workload.clone()).collect();
    application.joins_imports = true;
    let mut builder = Builder {
        application,
        guests: &guests,
        scaling: Scaling { count: count.min(1), is_daemon: true, ..scaling },
    };
    spec.list("hostInterfaces").iter().for_each(|field| builder.interface(field));
    for (workload, allowed) in guests.iter().filter(|(_, allowed)| !allowed.is_empty()) {
        builder.link(
            spec,
            workload,
            ("httpclient", DEFAULT_LINK_NAME),
            vec![sets::value("ALLOWED_HOSTS", &allowed.join(","))],
        );
    }
}

/// A component or service, and the hosts that it may send requests to.
fn guest(field: &Field<'_>, name: String, kind: Kind, scaling: Scaling) -> (Workload, Vec<String>) {
    let image = field.need("image", "registry/name:1.0").map(|image| image.image()).unwrap_or_default();
    let mut workload = Workload { name, image, kind, scaling, ..Workload::default() };
    let Some(resources) = field.get("localResources") else { return (workload, Vec::new()) };
    let unhonoured = [
        ("volumeMounts", NO_FILES),
        ("allowedIpNameLookups", NO_SOCKETS),
        ("allowedHostLoopbackPorts", NO_SOCKETS),
    ];
    resources.expect(&["environment", "config", "allowedHosts"], &unhonoured);
    if let Some(environment) = resources.get("environment") {
        workload.env = sets::layers(environment.expect(&["config", "configFrom", "secretFrom"], &[]));
    }
    workload.config = sets::literal(&resources, resources.strings("config"))
        .into_iter()
        .chain(workload.env.clone())
        .collect();
    (
        workload,
        resources.list("allowedHosts").iter().filter_map(|item| allowed_host(item, item.text()?)).collect(),
    )
}

/// `[scheme://]host[:port]` as an item of `ALLOWED_HOSTS`, in which a scheme can only be its port.
pub(crate) fn allowed_host(field: &Field<'_>, given: &str) -> Option<String> {
    let (scheme, host) = given.trim().trim_end_matches('/').split_once("://").unwrap_or(("", given.trim()));
    let has_port = host.contains(':') && !host.ends_with(']');
    match scheme {
        _ if host.is_empty() || host.contains([',', '/', ' ', '@']) => {}
        "http" | "https" if !has_port => {
            return Some(format!("{host}:{}", if scheme == "http" { 80 } else { 443 }));
        }
        "" | "http" | "https" => return Some(host.to_owned()),
        _ => {}
    }
    field.error("expected a host such as api.example.com, *.example.com:8080 or https://example.com");
    None
}

struct Builder<'a> {
    application: &'a mut Application,
    guests: &'a [(Workload, Vec<String>)],
    /// That of every provider.
    scaling: Scaling,
}

impl Builder<'_> {
    fn interface(&mut self, field: &Field<'_>) {
        field.expect(
            &["namespace", "package", "interfaces", "version", "name", "config", "configFrom", "secretFrom"],
            &[],
        );
        let parts = (field.need("namespace", "wasi"), field.need("package", "http"));
        let (Some(namespace), Some(package)) =
            (parts.0.and_then(|part| part.text()), parts.1.and_then(|part| part.text()))
        else {
            return;
        };
        let interfaces: Vec<&str> = field.list("interfaces").iter().filter_map(Field::text).collect();
        let mut values = field.strings("config");
        let mut sources = sets::layers(field);
        let backend = values.remove("backend");
        for item in field.list("interfaces").iter().filter(|_| (namespace, package) == ("wasi", "http")) {
            let known = ["incoming-handler", "outgoing-handler", "types"];
            if let Some(name) =
                item.text().and_then(|name| name.split('@').next()).filter(|name| !known.contains(name))
            {
                item.error(format!(
                    "hosts serve no such interface of wasi:http; {}",
                    crate::field::hint(name, &known)
                ));
            }
        }
        if (namespace, package) == ("wasi", "http")
            && interfaces.iter().any(|name| name.starts_with("outgoing-handler"))
            && self.guests.iter().all(|(_, allowed)| allowed.is_empty())
        {
            field.warn(
                "every outgoing request will be denied, as in wasmCloud 2; list the hosts that a component may \
                 reach under its localResources.allowedHosts, or give [\"*\"] for all",
            );
        }
        let wanted = match (namespace, package) {
            ("wasi", "config") => {
                let guests = self.application.workloads.iter_mut().take(self.guests.len());
                return guests.for_each(|guest| drop(guest.config.splice(..0, sources.clone())));
            }
            ("wasi", "http")
                if interfaces.is_empty()
                    || interfaces.iter().any(|name| name.starts_with("incoming-handler")) =>
            {
                "wasi:http/incoming-handler".to_owned()
            }
            ("wasi", "http" | "logging" | "cli" | "clocks" | "random" | "io") => return,
            _ => format!("{namespace}:{package}"),
        };
        let Some(provider) = choose_provider(field, &wanted, backend.as_deref()) else { return };
        let name = field.string("name").unwrap_or(DEFAULT_LINK_NAME.to_owned());
        field.get("name").map(|field| field.check(check_token("the name", &name)));
        let builtin = field.context().provider(provider.reference);
        field.get("config").inspect(|config| config.check_values(&values, builtin));
        // The components of one workload share their data, as they share a host's plugin elsewhere.
        let bucket = self.application.name.replace('.', "_")
            + if name == DEFAULT_LINK_NAME { "" } else { "_" }
            + name.trim_start_matches(DEFAULT_LINK_NAME);
        let defaults = [("DEFAULTS", "builtin"), ("DEFAULT_ADDRESS", "0.0.0.0:8000"), ("BUCKET", &bucket)];
        values = defaults
            .iter()
            .filter(|(name, _)| provider.value(name).is_some())
            .map(|(name, value)| (name.to_lowercase(), (*value).to_owned()))
            .chain(values)
            .collect::<StringMap>();
        sources.retain(|source| source.reference().is_some());
        sources.splice(..0, sets::literal(field, values));
        for (guest, _) in self.guests {
            self.link(field, guest, (provider.name, &name), sources.clone());
        }
    }

    fn link(&mut self, field: &Field<'_>, guest: &Workload, provider: (&str, &str), sources: Vec<Source>) {
        link_builtin(self.application, field, &guest.name, provider, &self.scaling, sources);
    }
}

/// The provider for `wanted`, an interface or a package, that has this `backend` or else is the default.
fn choose_provider(field: &Field<'_>, wanted: &str, backend: Option<&str>) -> Option<ProviderInfo> {
    let mut providers = field.context().providers();
    providers.retain(|provider| {
        provider.contract.covers(wanted) || provider.backend.is_some() && provider.contract.id == wanted
    });
    let backends: Vec<&str> = providers.iter().filter_map(|provider| provider.backend).collect();
    let backend = backend.filter(|_| !backends.is_empty());
    let chosen = providers.into_iter().find(|provider| backend.is_none() || provider.backend == backend);
    match (chosen, backend) {
        (Some(_), _) => {}
        (None, Some(_)) => {
            field.error(format!("no provider has this backend; use {}", backends.join(" or ")))
        }
        (None, None) => field.warn(format!("it has no effect: hosts do not serve {wanted}")),
    }
    chosen
}

/// Links `guest`, if it turns out to need it, to the built-in `provider`, which is added if it is new.
pub(crate) fn link_builtin(
    application: &mut Application,
    field: &Field<'_>,
    guest: &str,
    (provider, link_name): (&str, &str),
    scaling: &Scaling,
    sources: Vec<Source>,
) {
    let image = format!("builtin://{provider}");
    let name = if link_name == DEFAULT_LINK_NAME {
        format!("({provider})")
    } else {
        format!("({provider}/{link_name})")
    };
    let contract = field.context().provider(&image).map_or("", |builtin| builtin.contract.id).to_owned();
    let actor = End::Workload(guest.to_owned());
    let target = End::Workload(name.clone());
    let joint = LinkSpec { actor, target, contract, link_name: link_name.to_owned(), sources, if_used: true };
    let is_same = |other: &&LinkSpec| {
        (&other.actor, &other.link_name) == (&joint.actor, &joint.link_name)
            && (other.target == joint.target
                || !other.contract.is_empty() && other.contract == joint.contract)
    };
    match application.joints.iter().find(is_same) {
        Some(earlier) if *earlier == joint => return,
        Some(_) => {
            return field
                .error("an earlier entry is for the same package; merge them, or give this one a name");
        }
        None => application.joints.push(joint),
    }
    if !application.workloads.iter().any(|workload| workload.name == name) {
        let kind = Kind::Provider { link_name: link_name.to_owned(), configuration: None };
        application.workloads.push(Workload {
            name,
            image,
            kind,
            scaling: scaling.clone(),
            ..Workload::default()
        });
    }
}
