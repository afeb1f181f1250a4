//! Random manifests, and the registry that their images are in.

use espalier_protocol::schedule::Prepared;
use espalier_scheduler::Release;
use serde_json::{Value, json};

use crate::random::Random;

pub const ZONES: [&str; 3] = ["east", "west", "north"];
/// The tag of an image that cannot be fetched.
pub const MISSING: &str = "missing";
/// The tag of an image that starts, and never works.
pub const CRASHING: &str = "crashing";
/// The provider that all applications share.
pub const STORE: &str = "store";
/// Each provider, with its contract.
const PROVIDERS: [(&str, &str); 2] = [(STORE, "wasmcloud:keyvalue"), ("web", "wasmcloud:httpserver")];

#[derive(Debug, Clone)]
pub struct Component {
    pub name: &'static str,
    pub image: String,
    pub count: u32,
    pub is_daemon: bool,
    /// Zones, with their weights.
    pub spreads: Vec<(&'static str, u32)>,
}

impl Component {
    fn random(app: &str, name: &'static str, random: &mut Random) -> Self {
        let image = match name {
            STORE => format!("registry.test/{STORE}:1"),
            _ => format!("registry.test/{app}-{name}:{}", random.below(3)),
        };
        let zones = *random.pick(&[&[][..], &[], &ZONES[..1], &ZONES[1..2], &ZONES[..2]]);
        Self {
            name,
            count: 1 + random.below(if contract(&image).is_some() { 3 } else { 9 }),
            image,
            is_daemon: random.one_in(4),
            spreads: zones.iter().map(|zone| (*zone, 1 + random.below(3))).collect(),
        }
    }

    pub fn is_provider(&self) -> bool {
        contract(&self.image).is_some()
    }

    pub fn allows(&self, zone: &str) -> bool {
        self.spreads.is_empty() || self.spreads.iter().any(|(allowed, _)| *allowed == zone)
    }
}

/// One version of an application. Without components, it stands for an undeploy.
#[derive(Debug, Clone, Default)]
pub struct Manifest {
    pub components: Vec<Component>,
    /// The value that each link has.
    pub setting: u32,
}

impl Manifest {
    /// A version that keeps about half of this one.
    pub fn revise(&self, app: &str, random: &mut Random) -> Self {
        let mut components = Vec::new();
        for name in ["api", "worker", STORE, "web"] {
            if name == "api" || !random.one_in(4) {
                let kept = self.components.iter().find(|old| old.name == name && random.one_in(2));
                components.push(kept.cloned().unwrap_or_else(|| Component::random(app, name, random)));
            }
        }
        Self { components, setting: random.below(2) }
    }

    pub fn break_image(&mut self, random: &mut Random) {
        let mut own: Vec<_> =
            self.components.iter_mut().filter(|component| component.name != STORE).collect();
        let component = own.swap_remove(random.below(own.len() as u32) as usize);
        component.image = format!("{}:{}", repository(&component.image), random.pick(&[MISSING, CRASHING]));
        // Code that has no host cannot be found out.
        component.spreads.clear();
    }

    pub fn component(&self, wanted: &str) -> Option<&Component> {
        self.components.iter().find(|component| key(&component.image) == wanted)
    }

    pub fn is_broken(&self) -> bool {
        self.components
            .iter()
            .any(|Component { image, .. }| image.ends_with(MISSING) || image.ends_with(CRASHING))
    }

    /// Each actor is linked to each provider.
    pub fn links(&self) -> impl Iterator<Item = (&Component, &Component)> {
        let all = || self.components.iter();
        let pairs = all().flat_map(move |actor| all().map(move |provider| (actor, provider)));
        pairs.filter(|(actor, provider)| !actor.is_provider() && provider.is_provider())
    }

    /// What the real reader makes of it.
    pub fn release(&self, app: &str, version: u64) -> Release {
        struct Anywhere;
        impl espalier_manifest::ReadContext for Anywhere {}

        let components: Vec<Value> = self.components.iter().map(|component| self.oam(component)).collect();
        let document = json!({
            "apiVersion": "core.oam.dev/v1beta1", "kind": "Application",
            "metadata": { "name": app }, "spec": { "components": components },
        });
        let mut file = espalier_manifest::read(&document.to_string(), &Anywhere);
        assert!(file.is_sound(), "{:?}", file.problems);
        let mut release = Release::default();
        release.version = format!("v{version}");
        release.id = release.version.clone();
        release.application = file.manifests.remove(0).application;
        release
    }

    fn oam(&self, component: &Component) -> Value {
        let spread = |(zone, weight): &(&str, u32)| json!({ "name": zone, "weight": weight, "requirements": { "zone": zone } });
        let mut traits = vec![json!({
            "type": if component.is_daemon { "daemonscaler" } else { "spreadscaler" },
            "properties": { "replicas": component.count, "spread": Vec::from_iter(component.spreads.iter().map(spread)) },
        })];
        for (_, provider) in self.links().filter(|(actor, _)| actor.name == component.name) {
            let values = json!({ "SETTING": self.setting.to_string() });
            traits.push(
                json!({ "type": "linkdef", "properties": { "target": provider.name, "values": values } }),
            );
        }
        let kind = if component.is_provider() { "capability" } else { "actor" };
        json!({ "name": component.name, "type": kind, "properties": { "image": component.image }, "traits": traits })
    }
}

fn repository(image: &str) -> &str {
    image.split_once(':').map_or(image, |(repository, _)| repository)
}

fn contract(image: &str) -> Option<&'static str> {
    PROVIDERS.iter().find(|(name, _)| repository(image).ends_with(name)).map(|(_, contract)| *contract)
}

/// The key that every tag of `image` is signed with. It spells the image's name, for whoever reads a failure.
pub fn key(image: &str) -> String {
    let name = repository(image).trim_start_matches("registry.test/").replace('-', "").to_uppercase();
    format!("{}{name:2<55}", if contract(image).is_some() { 'V' } else { 'M' })
}

pub fn fetch(image: &str) -> Result<Prepared, String> {
    if image.ends_with(MISSING) {
        return Err(format!("the registry does not have {image}"));
    }
    let contracts =
        contract(image).map_or(PROVIDERS.map(|(_, claimed)| claimed).into(), |served| vec![served]);
    Ok(Prepared {
        key: key(image),
        digest: format!("sha256:{image}"),
        contracts: Some(contracts.into_iter().map(str::to_owned).collect()),
        ..Prepared::default()
    })
}
