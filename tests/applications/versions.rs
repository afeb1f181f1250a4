//! Which code a version of an application stands for, and whose data its actors get.

use serde_json::{Value, json};

use crate::support::*;

async fn serves(port: u16) -> String {
    get_when_ready(format!("http://127.0.0.1:{port}/version")).await
}

async fn push(lattice: &Lattice, image: &str, number: u32) {
    version(lattice, number, "").await;
    lattice.ok(format!("push {image} v{number}.wasm --insecure")).await;
}

#[tokio::test]
async fn a_moved_tag_is_a_change_and_a_version_keeps_its_digest() {
    let lattice = Lattice::start().await;
    let mut registry = Registry::open().await;
    let port = free_port();
    let _host = lattice.host(&format!("--allowed-insecure {}", registry.address)).await;
    let image = format!("{}/app:dev", registry.address);
    let mut manifest = oam("one", &image, json!({ "instances": 1 }), json!({ "PORT": port }));
    push(&lattice, &image, 1).await;
    assert_eq!(lattice.deploy(&manifest).await["version"], "v1");
    assert_eq!(lattice.deploy(&manifest).await["version"], "v1");

    push(&lattice, &image, 2).await;
    assert_eq!(lattice.ok("app diff app.yaml").await["changes"][0]["path"], "digest[app]");
    assert_eq!(lattice.deploy(&manifest).await["version"], "v2");
    assert_eq!(serves(port).await, "version-0002");
    assert_has(lattice.sees("app diff app.yaml").await, &["Nothing differs"]);
    assert_eq!(lattice.ok("app diff one v1 v2").await["changes"][0]["path"], "digest[app]");
    lattice.ok("app undeploy one").await;
    lattice.ok("app deploy one v1").await;
    assert_eq!(serves(port).await, "version-0001");

    manifest["metadata"]["annotations"]["version"] = "fixed".into();
    lattice.deploy(&manifest).await;
    push(&lattice, &image, 3).await;
    assert_has(lattice.fails_to_deploy(&manifest).await, &[r#"the tag of "app" has moved"#, "--replace"]);
    lattice.ok("app deploy app.yaml --replace").await;
    assert_eq!(serves(port).await, "version-0003");

    registry.process.kill();
    for line in ["app diff app.yaml", "app deploy app.yaml"] {
        assert_has(lattice.is_told(line).await, &[&format!("could not look up {image}")]);
    }
}

#[tokio::test]
async fn a_version_that_was_stored_without_its_digest_keeps_the_one_that_it_first_ran() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    let port = free_port();
    let _host = lattice.host(&format!("--allowed-insecure {}", registry.address)).await;
    let image = format!("{}/app:dev", registry.address);
    let manifest = oam("one", &image, json!({ "instances": 1 }), json!({ "PORT": port }));
    lattice.write("app.yaml", manifest.to_string());
    lattice.ok("app put app.yaml").await;
    push(&lattice, &image, 1).await;
    lattice.ok("app deploy one v1").await;
    push(&lattice, &image, 2).await;
    lattice.ok("app undeploy one").await;
    lattice.ok("app deploy one v1").await;
    assert_eq!(serves(port).await, "version-0001");
    assert_eq!(lattice.deploy(&manifest).await["version"], "v2");
}

#[tokio::test]
async fn a_file_replaces_undeploys_and_deletes_its_own_version() {
    let lattice = Lattice::start().await;
    let port = free_port();
    let _host = lattice.host("").await;
    for number in 1..=3 {
        let mut manifest = oam(
            "one",
            &version(&lattice, number, "").await,
            json!({ "instances": 1 }),
            json!({ "PORT": port }),
        );
        manifest["metadata"]["annotations"]["version"] = "v0.0.1".into();
        lattice.write("wadm.yaml", manifest.to_string());
        lattice.ok("app deploy --replace wadm.yaml").await;
        assert_eq!(serves(port).await, format!("version-000{number}"));
    }
    let versions = async || {
        let history = lattice.ok("app history one").await;
        history["versions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|stored| text(&stored["version"]))
            .collect::<Vec<_>>()
    };
    assert_eq!(versions().await, ["v0.0.1.replaced", "v0.0.1"]);
    lattice.ok("app rollback one").await;
    assert_eq!(serves(port).await, "version-0002");
    assert_eq!(lattice.ok("app undeploy wadm.yaml").await["result"], "Undeployed one");
    lattice.ok("app delete wadm.yaml").await;
    assert_eq!(versions().await, ["v0.0.1.replaced"]);
}

fn counter(image: &str, port: u16, values: Value) -> Value {
    with_store("builtin://keyvalue", image, port, values)
}

fn with_store(store: &str, image: &str, port: u16, values: Value) -> Value {
    let mut manifest = oam("one", image, json!({ "instances": 1 }), json!({ "PORT": port }));
    let components = manifest["spec"]["components"].as_array_mut().unwrap();
    components.push(json!({ "name": "store", "type": "capability", "properties": { "image": store } }));
    let link = json!({ "type": "linkdef", "properties": { "target": "store", "values": values } });
    components[0]["traits"].as_array_mut().unwrap().push(link);
    manifest
}

#[tokio::test]
async fn diff_and_deploy_say_that_a_new_key_leaves_data_behind_and_how_to_keep_it() {
    let lattice = Lattice::start().await;
    let port = free_port();
    let _host = lattice.host("").await;
    let increment = async || get_when_ready(format!("http://127.0.0.1:{port}/increment/a")).await;
    let status = lattice.deploy(counter(&version(&lattice, 1, "-k").await, port, json!({}))).await;
    let key = text(&status["status"]["components"][0]["id"]);
    assert_eq!(increment().await, "1");
    lattice.write("app.yaml", counter(&version(&lattice, 2, "-k").await, port, json!({})).to_string());
    assert!(!lattice.is_told("app deploy app.yaml").await.contains("left behind"));

    lattice.ok("app undeploy one").await;
    let stranger = version(&lattice, 3, "-k --directory other-keys").await;
    lattice.write("app.yaml", counter(&stranger, port, json!({})).to_string());
    for line in ["app diff app.yaml", "app deploy app.yaml"] {
        assert_has(
            lattice.is_told(line).await,
            &["app has a new key", "left behind", &format!("BUCKET: {key}")],
        );
    }
    assert_eq!(increment().await, "1");
    lattice.write("app.yaml", counter(&stranger, port, json!({ "BUCKET": key })).to_string());
    assert!(!lattice.is_told("app deploy app.yaml").await.contains("left behind"));
    assert_eq!(increment().await, "2");
}

#[tokio::test]
async fn an_actor_that_is_signed_with_its_former_key_again_has_its_data_back() {
    let lattice = Lattice::start().await;
    let port = free_port();
    let _host = lattice.host("").await;
    let increment = async || get_when_ready(format!("http://127.0.0.1:{port}/increment/a")).await;
    lattice.deploy(counter(&version(&lattice, 1, "-k").await, port, json!({}))).await;
    assert_eq!([increment().await, increment().await], ["1", "2"]);
    let stranger = version(&lattice, 2, "-k --directory other-keys").await;
    lattice.write("app.yaml", counter(&stranger, port, json!({})).to_string());
    assert_has(lattice.is_told("app deploy app.yaml").await, &["sign it with its former key"]);
    assert_eq!(increment().await, "1");

    lattice.deploy(counter(&version(&lattice, 2, "-k").await, port, json!({}))).await;
    assert_eq!((serves(port).await, increment().await), ("version-0002".into(), "3".into()));
}

#[tokio::test]
async fn a_new_build_of_an_unsigned_actor_is_warned_of_and_keeps_its_data_with_a_bucket() {
    let lattice = Lattice::start().await;
    let port = free_port();
    let _host = lattice.host("--allow-unsigned").await;
    let increment = async || get_when_ready(format!("http://127.0.0.1:{port}/increment/a")).await;
    let unsigned = format!("file://{}", lattice.path("app.wasm").display());
    version(&lattice, 1, "").await;
    let status = lattice.deploy(counter(&unsigned, port, json!({}))).await;
    let key = text(&status["status"]["components"][0]["id"]);
    assert_eq!(increment().await, "1");

    version(&lattice, 2, "").await;
    for line in ["app diff app.yaml", "app deploy app.yaml"] {
        assert_has(lattice.is_told(line).await, &["app has a new key", &format!("BUCKET: {key}")]);
    }
    assert_eq!(increment().await, "1");
    lattice.deploy(counter(&unsigned, port, json!({ "BUCKET": key }))).await;
    assert_eq!((serves(port).await, increment().await), ("version-0002".into(), "2".into()));
}

#[tokio::test]
async fn files_follow_a_new_key_once_their_directory_is_renamed_as_advised() {
    let lattice = Lattice::start().await;
    let port = free_port();
    let _host = lattice.host("").await;
    let url = format!("http://127.0.0.1:{port}");
    let root = lattice.path("blobs");
    let manifest = |image: &str| with_store("builtin://blobstore-fs", image, port, json!({ "ROOT": root }));
    lattice.deploy(manifest(&version(&lattice, 1, "-f").await)).await;
    get_when_ready(format!("{url}/upload/100")).await;
    let stranger = version(&lattice, 2, "-f --directory other-keys").await;
    lattice.write("app.yaml", manifest(&stranger).to_string());
    let advice = lattice.is_told("app deploy app.yaml").await;
    assert_eq!(serves(port).await, "version-0002");
    assert_eq!(get(format!("{url}/download")).await.0, 500);

    let names = advice.split_once("rename its directory under ROOT from ").expect(&advice).1;
    let names = names.split_once(", after removing any that has the new name").expect(&advice).0;
    let (before, after) = names.split_once(" to ").unwrap();
    std::fs::remove_dir_all(root.join(after)).unwrap();
    std::fs::rename(root.join(before), root.join(after)).unwrap();
    assert_eq!(get(format!("{url}/download")).await.0, 200);
    lattice.logs(after, &["downloaded 100 bytes"]).await;
}

#[tokio::test]
async fn a_running_actor_is_not_scaled_with_the_module_of_another() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let running = lattice.run(&host, "probe", "probe", "").await;
    let other = lattice.sign("hello", "hello", "").await;
    let scale = |reference: &str| format!("scale actor {} {} {reference} --count 5", host.id, running.key);
    assert_has(
        lattice.fails(scale(&other.reference())).await,
        &[&format!("it is the actor {}", other.key), "leave the reference out"],
    );
    assert_eq!(lattice.inventory(&host).await["actors"][0]["instances"].as_array().unwrap().len(), 1);
    lattice.ok(scale("")).await;
}
