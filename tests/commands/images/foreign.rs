//! Images, references and credential helpers as other tools make them.

use std::os::unix::fs::PermissionsExt;

use espalier_registry::digest;
use serde_json::{Value, json};

use super::push;
use crate::support::*;

const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const INDEX: &str = "application/vnd.oci.image.index.v1+json";

/// Stores `document` under `tag` of the repository `app`, and gives the entry that an index would have for it.
async fn put(registry: &Registry, tag: &str, document: Value) -> Value {
    let kind = text(&document["mediaType"]);
    let body = document.to_string();
    let request = http_client().put(format!("http://{}/v2/app/manifests/{tag}", registry.address));
    request
        .header("content-type", &kind)
        .body(body.clone())
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    json!({ "mediaType": kind, "digest": digest(body.as_bytes()), "size": body.len() })
}

/// A manifest whose one layer, of the type `kind`, is a module that has been pushed.
fn manifest(module: &[u8], kind: &str) -> Value {
    json!({
        "schemaVersion": 2,
        "mediaType": MANIFEST,
        "config": { "mediaType": "application/vnd.wasm.config.v1+json", "digest": digest(b"{}"), "size": 2 },
        "layers": [{ "mediaType": kind, "digest": digest(module), "size": module.len() }],
    })
}

#[tokio::test]
async fn an_index_leads_to_its_wasm_image_and_is_known_by_its_own_digest() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    let hello = lattice.sign("hello", "hello", "").await;
    push(&lattice, &registry, "app:classic", &hello, "").await;
    let module = std::fs::read(&hello.file).unwrap();
    let wasm = put(&registry, "plain", manifest(&module, "application/vnd.wasm.content.layer.v1+wasm")).await;
    let other = put(&registry, "other", manifest(&module, "application/vnd.in-toto+json")).await;
    let on = |entry: &Value, os: &str, architecture: &str| {
        let mut entry = entry.clone();
        entry["platform"] = json!({ "os": os, "architecture": architecture });
        entry
    };
    let index = |entries: &[Value]| json!({ "schemaVersion": 2, "mediaType": INDEX, "manifests": entries });
    let attestation = on(&other, "unknown", "unknown");
    let entries = [attestation.clone(), on(&other, "linux", "amd64"), on(&wasm, "wasip1", "wasm")];
    let by_platform = put(&registry, "platforms", index(&entries)).await;
    let nested = put(&registry, "nested", index(&[attestation.clone(), by_platform.clone()])).await;
    put(&registry, "none", index(&[attestation])).await;

    let image = format!("{}/app", registry.address);
    for (tag, entry) in [("plain", &wasm), ("platforms", &by_platform), ("nested", &nested)] {
        for command in [
            format!("reg ping {image}:{tag}"),
            format!("pull {image}:{tag}"),
            format!("pull {image}@{}", text(&entry["digest"])),
        ] {
            assert_eq!(lattice.ok(format!("{command} --insecure")).await["digest"], entry["digest"]);
        }
        assert_eq!(std::fs::read(lattice.path("app.wasm")).unwrap(), module);
    }
    assert_has(
        lattice.fails(format!("pull {image}:none --insecure")).await,
        &["no image for wasm", "unknown/unknown"],
    );
    let _host = lattice.host(&format!("--allowed-insecure {}", registry.address)).await;
    lattice.ok(format!("start actor {image}:platforms")).await;
}

#[tokio::test]
async fn a_registry_without_a_dot_or_a_port_is_not_taken_for_docker_hub() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    lattice.sign("hello", "hello", "").await;
    // As every command's proxy, the registry answers for any name, and nothing can leave this machine.
    let proxied = |line: &str| {
        let mut command = lattice.wash(line);
        command
            .envs(["HTTP_PROXY", "HTTPS_PROXY"].map(|name| (name, format!("http://{}", registry.address))));
        command
    };
    let fix = ["Docker Hub", "myregistry:80/name:tag"];
    for line in [
        "push myregistry/x:1 hello_s.wasm --insecure",
        "pull myregistry/x:1 --insecure",
        "pull https://myregistry/x:1",
    ] {
        assert_has(String::from_utf8(User::output(proxied(line)).await.stderr).unwrap(), &fix);
    }
    let _host = Host::start(proxied("host --allowed-insecure myregistry,myregistry:80")).await;
    assert_has(lattice.fails("start actor myregistry/x:1").await, &fix);
    for image in ["myregistry:80/x:1", "docker.io/myregistry/x:1"] {
        let output = User::output(proxied(&format!("push {image} hello_s.wasm --insecure"))).await;
        assert!(output.status.success(), "{output:?}");
    }
    lattice.ok("start actor myregistry:80/x:1").await;
}

#[tokio::test]
async fn a_credential_helper_is_asked_and_one_that_hangs_is_ended() {
    let user = User::new();
    let registry = Registry::with_login().await;
    let image =
        push(&user, &registry, "app:1", &user.sign("hello", "hello", "").await, "-u ada -p correct-horse")
            .await;
    let scripts = [
        (
            "good",
            format!(
                r#"[ "$1 $(cat)" = "get {}" ] && echo '{{"Username":"ada","Secret":"correct-horse"}}'"#,
                registry.address
            ),
        ),
        ("stuck", "echo $$ > stuck.pid; exec sleep 600".to_owned()),
    ];
    for (name, script) in scripts {
        let file = user.write(&format!("bin/docker-credential-{name}"), format!("#!/bin/sh\n{script}\n"));
        std::fs::set_permissions(file, PermissionsExt::from_mode(0o755)).unwrap();
    }
    let pull = async |config: Value, flags: &str| {
        user.write(".docker/config.json", config.to_string());
        let mut command = user.wash(&format!("pull {image} --insecure {flags}"));
        command.env("PATH", format!("{}:/usr/bin:/bin", user.path("bin").display()));
        String::from_utf8(User::output(command).await.stderr).unwrap()
    };
    assert_eq!(pull(json!({ "credsStore": "good" }), "").await, "");
    assert_eq!(
        pull(json!({ "credsStore": "stuck", "credHelpers": { &registry.address: "good" } }), "").await,
        ""
    );
    assert_has(
        pull(json!({ "credsStore": "absent" }), "").await,
        &["docker-credential-absent cannot be run"],
    );
    assert_has(
        pull(json!({ "credsStore": "stuck" }), "--max-credential-helper-ms 1000").await,
        &["docker-credential-stuck gave no answer in 1 s (--max-credential-helper-ms)"],
    );
    if let Ok(id) = std::fs::read_to_string(user.path("stuck.pid")).unwrap_or_default().trim().parse::<u32>()
    {
        eventually("the helper to end", async || is_gone(id).then_some(())).await;
    }
}
