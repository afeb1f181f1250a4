//! What runs on the rig: `front` and `near` on every host, and `back` on only one.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::rig::{Operator, REGISTRY, until};
use super::wire::address;
use crate::guests;

pub const PORT: u16 = 8000;

pub struct Application {
    operator: Operator,
    /// That of `front`.
    pub version: u32,
    /// That of `back`.
    pub count: u32,
}

fn image(name: &str, version: u32) -> String {
    format!("{}:5000/{name}:{version}", address(REGISTRY))
}

impl Application {
    /// Returns once it is deployed.
    pub fn start(operator: Operator) -> Result<Self> {
        let mut application = Self { operator, version: 0, count: 64 };
        until("the registry", || application.publish("near", 1))?;
        application.publish("back", 1)?;
        application.prepare_update()?;
        until("three hosts", || {
            let hosts = application.operator.ask(0, "get hosts")?;
            ensure!(hosts["hosts"].as_array().map(Vec::len) == Some(3), "there are {hosts}");
            Ok(())
        })?;
        application.deploy(0)?;
        application.settle().map(|()| application)
    }

    /// Pushes new code for `front`, which the next deploy takes.
    pub fn prepare_update(&mut self) -> Result<()> {
        self.version += 1;
        self.publish("front", self.version).map(drop)
    }

    /// Gives the image's reference.
    pub fn publish(&self, name: &str, version: u32) -> Result<String> {
        let mut module = fs::read(guests::module("probe"))?;
        let mark = format!("version-{version:04}");
        let place = module
            .windows(mark.len())
            .position(|bytes| bytes == b"version-0000")
            .context("the probe has no version")?;
        module[place..place + mark.len()].copy_from_slice(mark.as_bytes());
        fs::write(self.operator.directory.join(format!("{name}.wasm")), module)?;
        self.operator.ask(0, &format!("claims sign {name}.wasm -q -k -a {name} -r {version}"))?;
        self.operator.ask(0, &format!("push {} {name}_s.wasm --insecure", image(name, version)))?;
        Ok(image(name, version))
    }

    /// Returns once the lattice has been told, through `host`.
    pub fn deploy(&self, host: usize) -> Result<()> {
        let part = |name: &str, kind: &str, image: String, traits: Value| json!({ "name": name, "type": kind, "properties": { "image": image }, "traits": traits });
        let scaler = |kind: &str, count: u32| json!({ "type": kind, "properties": { "instances": count } });
        let link = |target: &str, values: Value| json!({ "type": "linkdef", "properties": { "target": target, "values": values } });
        let store = link("store", json!({ "BUCKET": "lists" }));
        let site = link("web", json!({ "ADDRESS": format!("0.0.0.0:{PORT}") }));
        let components = [
            part(
                "front",
                "actor",
                image("front", self.version),
                json!([scaler("daemonscaler", 500), site, store]),
            ),
            part("near", "actor", image("near", 1), json!([scaler("daemonscaler", 500)])),
            part("back", "actor", image("back", 1), json!([scaler("spreadscaler", self.count), store])),
            part("web", "capability", "builtin://httpserver".into(), json!([scaler("daemonscaler", 1)])),
            part("store", "capability", "builtin://keyvalue".into(), json!([scaler("daemonscaler", 1)])),
        ];
        let manifest = json!({
            "apiVersion": "core.oam.dev/v1beta1", "kind": "Application", "metadata": { "name": "ledger" },
            "spec": { "components": components },
        });
        fs::write(self.operator.directory.join("ledger.json"), manifest.to_string())?;
        until("the deploy", || self.operator.ask(host, "app deploy ledger.json --skip-wait")).map(drop)
    }

    /// Returns once it is deployed, and every host serves its latest version.
    pub fn settle(&self) -> Result<()> {
        until("the application to be deployed", || {
            for host in 0..3 {
                let version = super::load::ask(host, "version")?;
                ensure!(version == format!("version-{:04}", self.version), "the host {host} has {version}");
            }
            let status = self.operator.ask(0, "app status ledger")?;
            ensure!(status["status"]["status"]["type"] == "deployed", "it is {}", status["status"]["status"]);
            Ok(())
        })
    }
}
