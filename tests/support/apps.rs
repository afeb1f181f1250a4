//! Manifests, and applications that are deployed from them.

use std::path::Path;

use serde_json::{Value, json};

use super::{Lattice, User, eventually, guest};

/// The probe, signed as the actor `app`, with `number` as its answer to `version`.
pub async fn version(user: &User, number: u32, flags: &str) -> String {
    let mut module = guest("probe");
    let place = module.windows(12).position(|window| window == b"version-0000").unwrap();
    module[place + 8..place + 12].copy_from_slice(format!("{number:04}").as_bytes());
    user.write("app.wasm", module);
    user.ok(format!("claims sign app.wasm -q -r {number} -d v{number}.wasm {flags}")).await;
    format!("file://{}", user.path(&format!("v{number}.wasm")).display())
}

/// One of `examples/manifests`, with `port` for its own, and its images in the user's directory.
pub fn example_manifest(name: &str, port: u16) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../examples/manifests/{name}.yaml"));
    let text = std::fs::read_to_string(path).unwrap().replace("8080", &port.to_string());
    ["counter", "shop", "pricing", "ticker"]
        .iter()
        .fold(text, |text, project| text.replace(&format!("../components/{project}/build/"), "./"))
        .replace("./build/", "./")
}

/// An application whose actor `app` has `scaler` and, with any `site`, is linked to an HTTP server with those values.
pub fn oam(name: &str, image: &str, scaler: Value, site: Value) -> Value {
    let mut traits = vec![json!({ "type": "spreadscaler", "properties": scaler })];
    let mut components = Vec::new();
    if !site.is_null() {
        traits.push(json!({ "type": "linkdef", "properties": { "target": "web", "values": site } }));
        components.push(
            json!({ "name": "web", "type": "capability", "properties": { "image": "builtin://httpserver" } }),
        );
    }
    components.insert(
        0,
        json!({ "name": "app", "type": "actor", "properties": { "image": image }, "traits": traits }),
    );
    json!({ "apiVersion": "core.oam.dev/v1beta1", "kind": "Application", "metadata": { "name": name }, "spec": { "components": components } })
}

impl Lattice {
    pub async fn deploy(&self, manifest: impl ToString) -> Value {
        self.write("app.yaml", manifest.to_string());
        self.ok("app deploy app.yaml").await
    }

    pub async fn fails_to_deploy(&self, manifest: impl ToString) -> String {
        self.write("app.yaml", manifest.to_string());
        self.fails("app deploy app.yaml").await
    }

    /// Waits until the status of the application `name` is in `phase` and meets `condition`.
    pub async fn app_is(&self, name: &str, phase: &str, condition: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("{name} to be {phase}"), async || {
            let output = User::output(self.wash(&format!("app status {name} -o json"))).await;
            let status = serde_json::from_slice::<Value>(&output.stdout).ok()?["status"].take();
            (status["status"]["type"] == phase && condition(&status)).then_some(status)
        })
        .await
    }
}
