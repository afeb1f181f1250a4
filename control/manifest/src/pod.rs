//! A `Pod` whose images are WASI programs, as Krustlet ran them.

use espalier_protocol::program::Restart;
use espalier_protocol::values::{self, Reference, Source};
use espalier_protocol::{DEFAULT_LINK_NAME, check_dotted};

use crate::field::Field;
use crate::workload::{PULL_POLICY, PULL_SECRET, allowed_host, link_builtin};
use crate::{Kind, Manifest, Scaling, Workload, metadata, sets};

const NO_FILES: &str = "programs get no files on a lattice";
const ALLOWED_DOMAINS: &str = "alpha.wasi.krustlet.dev/allowed-domains";

pub(crate) fn read(root: &Field<'_>) -> Manifest {
    let (mut manifest, Some(spec)) = metadata::read(root, "v1") else { return Manifest::default() };
    let unhonoured = [
        ("volumes", NO_FILES),
        ("imagePullSecrets", PULL_SECRET),
        ("initContainers", "they are not run; deploy each as a Pod of its own first"),
        ("affinity", "use nodeSelector"),
        ("nodeName", "use nodeSelector"),
    ];
    // Hosts have no taints, so every toleration holds.
    spec.expect(&["containers", "restartPolicy", "nodeSelector", "tolerations"], &unhonoured);
    let restart =
        match spec.get("restartPolicy").and_then(|policy| policy.one_of(&["Always", "OnFailure", "Never"])) {
            Some("Never") => Restart::Never,
            Some("OnFailure") => Restart::OnFailure,
            _ => Restart::Always,
        };
    let mut requirements = spec.strings("nodeSelector");
    // Every host runs WebAssembly.
    requirements.retain(|name, value| !(name.ends_with("kubernetes.io/arch") && value.starts_with("wasm32")));
    let scaling = Scaling { spreads: metadata::selected("nodeSelector", requirements), ..Scaling::default() };
    let containers =
        spec.need("containers", "[{name: main, image: …}]").map(|list| list.items()).unwrap_or_default();
    if containers.is_empty() && spec.get("containers").is_some_and(|list| list.is_list()) {
        spec.error("it has no containers; add one");
    }
    let application = &mut manifest.application;
    let mut names = std::collections::BTreeSet::new();
    for field in &containers {
        let unhonoured = [
            ("command", "a program has one entry point; give its arguments as args"),
            ("imagePullPolicy", PULL_POLICY),
            ("volumeMounts", NO_FILES),
            ("ports", "programs get no sockets on a lattice"),
            ("resources", "a host's --max-memory limits every guest"),
        ];
        field.expect(&["name", "image", "args", "env", "envFrom"], &unhonoured);
        let name = metadata::part_name(field, |name| !names.insert(name.to_owned()));
        let program = if containers.len() == 1 {
            application.name.clone()
        } else {
            format!("{}.{name}", application.name)
        };
        if containers.len() > 1 && !application.name.is_empty() && !name.is_empty() {
            field.check(check_dotted("the program's name", &program));
        }
        let args = field.list("args").iter().filter_map(|arg| arg.text().map(str::to_owned)).collect();
        application.workloads.push(Workload {
            name,
            image: field.need("image", "registry/name:1.0").map(|image| image.image()).unwrap_or_default(),
            kind: Kind::Program { name: program, args, restart },
            scaling: scaling.clone(),
            env: (field.list("envFrom").iter().filter_map(whole_set))
                .chain(field.list("env").iter().filter_map(|item| variable(item, root)))
                .collect(),
            ..Workload::default()
        });
    }
    if let Some(field) =
        root.get("metadata").and_then(|metadata| metadata.get("annotations")?.get(ALLOWED_DOMAINS))
    {
        let domains = field.text().and_then(|json| {
            field.check(serde_json::from_str::<Vec<String>>(json).map_err(|_| "expected a JSON list of URLs"))
        });
        let allowed: Vec<String> =
            domains.iter().flatten().filter_map(|domain| allowed_host(&field, domain)).collect();
        for name in names.iter().filter(|_| !allowed.is_empty()) {
            let sources = vec![sets::value("ALLOWED_HOSTS", &allowed.join(","))];
            link_builtin(application, &field, name, ("httpclient", DEFAULT_LINK_NAME), &scaling, sources);
        }
    }
    manifest
}

fn whole_set(item: &Field<'_>) -> Option<Source> {
    let reference = match item.expect(&["configMapRef", "secretRef", "prefix"], &[]).get("secretRef") {
        Some(secret) => sets::reference(&secret, values::Kind::Secret, None),
        None => sets::reference(&item.need("configMapRef", "{name: settings}")?, values::Kind::Config, None),
    };
    Some(Source::Named(Reference { prefix: item.string("prefix").unwrap_or_default(), ..reference? }))
}

fn variable(item: &Field<'_>, root: &Field<'_>) -> Option<Source> {
    let name = item.expect(&["name", "value", "valueFrom"], &[]).need("name", "GREETING")?.text()?;
    let literal = |value: String| sets::literal(item, [(name.to_owned(), value)].into());
    let Some(from) = item.get("valueFrom") else {
        let value = item.string("value").unwrap_or_default();
        if value.contains("$(") {
            item.warn("$(NAME) is not replaced, so the program gets it as it is");
        }
        return literal(value);
    };
    from.expect(
        &["configMapKeyRef", "secretKeyRef", "fieldRef"],
        &[("resourceFieldRef", "the variable is not set")],
    );
    if let Some(field) = from.get("fieldRef") {
        let path = field.expect(&["fieldPath", "apiVersion"], &[]).need("fieldPath", "metadata.name")?;
        let value = own_field(root, path.text()?);
        if value.is_none() {
            path.warn("the variable is not set: only what this Pod's metadata holds can be read");
        }
        return literal(value?);
    }
    let kinds = [("secretKeyRef", values::Kind::Secret), ("configMapKeyRef", values::Kind::Config)];
    let (field, kind) = kinds.into_iter().find_map(|(key, kind)| Some((from.get(key)?, kind)))?;
    sets::reference(&field, kind, Some(name)).map(Source::Named)
}

/// The value of `metadata.name`, or of a path such as `metadata.labels['app']`.
fn own_field(root: &Field<'_>, path: &str) -> Option<String> {
    let metadata = root.get("metadata")?;
    let path = path.strip_prefix("metadata.")?;
    match path.split_once("['") {
        Some((map, key)) => metadata.strings(map).remove(key.strip_suffix("']")?),
        None if path == "namespace" => metadata.string(path).or(Some("default".to_owned())),
        None => metadata.string(path),
    }
}
