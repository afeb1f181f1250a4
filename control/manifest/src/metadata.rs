//! What the documents with a `kind` have in common.

use espalier_protocol::text::nearest;
use espalier_protocol::{StringMap, app};

use crate::field::Field;
use crate::{Kind, Manifest, Spread, Workload};

/// A manifest with only what `metadata` says, and the document's `spec`.
pub(crate) fn read<'a>(root: &Field<'a>, api_version: &str) -> (Manifest, Option<Field<'a>>) {
    root.expect(&["apiVersion", "kind", "metadata", "spec"], &[("status", "`wash app status` has it")]);
    if let Some(given) =
        root.need("apiVersion", api_version).filter(|given| given.text() != Some(api_version))
    {
        given.warn(format!("it is read as {api_version}"));
    }
    let mut manifest = Manifest::default();
    let spec = root.need("spec", "…");
    let Some(name) = name(root) else { return (manifest, spec) };
    let checked = name.text().and_then(|text| name.check(app::check_name(text).map(|()| text)));
    manifest.application.name = checked.unwrap_or_default().to_owned();
    if let Some(annotations) = root.get("metadata").and_then(|metadata| metadata.get("annotations")) {
        manifest.description =
            annotations.string("description").map(|text| espalier_protocol::text::excerpt(&text, 300));
        manifest.version = annotations.string("version");
        if let (Some(field), Some(version)) = (annotations.get("version"), &manifest.version)
            && (version == "latest"
                || !(1..=64).contains(&version.len())
                || version.contains(char::is_control))
        {
            field.error(
                "a version has 1 to 64 printable characters, and is not `latest`; use one such as v1.0",
            );
        }
        for (_, field) in annotations
            .entries()
            .iter()
            .filter(|(key, _)| *key != "version" && nearest(key, ["version"]).is_some())
        {
            field.warn("it has no effect; did you mean version?");
        }
        if let Some(shared) = annotations.get("experimental.wasmcloud.dev/shared") {
            shared.warn("it has no effect: applications that list the same provider share it");
        }
    }
    (manifest, spec)
}

/// The field that names a document.
pub(crate) fn name<'a>(root: &Field<'a>) -> Option<Field<'a>> {
    let metadata = root.need("metadata", "{name: shop}")?;
    metadata.expect(&["name", "annotations", "labels"], &[("namespace", "names are for the whole lattice")]);
    metadata.need("name", "shop")
}

/// The name of one of several parts of an application, which `taken` must not have yet.
pub(crate) fn part_name(part: &Field<'_>, mut taken: impl FnMut(&str) -> bool) -> String {
    let Some((name, field)) = part.need("name", "api").and_then(|field| Some((field.text()?, field))) else {
        return String::new();
    };
    if !(1..=128).contains(&name.len()) || name.contains(char::is_control) {
        field.error("a name has 1 to 128 printable characters");
    } else if taken(name) {
        field.error(format!("the name {name:?} is used twice; rename one"));
    }
    name.to_owned()
}

/// The one spread that a selector makes.
pub(crate) fn selected(name: &str, requirements: StringMap) -> Vec<Spread> {
    (!requirements.is_empty())
        .then(|| Spread { name: name.to_owned(), requirements, weight: 1 })
        .into_iter()
        .collect()
}

/// Complains of each of `components` that is an actor with the image of an earlier one.
pub(crate) fn check_images<'w>(components: impl Iterator<Item = (Option<Field<'w>>, &'w Workload)>) {
    let mut owners = std::collections::BTreeMap::new();
    for (field, Workload { name, image, .. }) in
        components.filter(|(_, workload)| workload.kind == Kind::Actor)
    {
        if let (Some(earlier), Some(field)) =
            (owners.insert(image, name), field.filter(|_| !image.is_empty()))
        {
            field.error(format!("{earlier:?} has this image too, so both are one actor, with one set of links and values; merge \
them, or sign the module twice with different --subject keys"));
        }
    }
}
