//! Pushing, pulling and running OCI images.

mod foreign;
mod gateway;

use serde_json::json;

use crate::support::*;

async fn push(user: &User, registry: &Registry, name: &str, actor: &Actor, flags: &str) -> String {
    let image = format!("{}/{name}", registry.address);
    user.ok(format!("push {image} {} --insecure {flags}", actor.file.display())).await;
    image
}

#[tokio::test]
async fn signed_images_run_on_two_hosts_and_call_each_other() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    let flags = format!("--allowed-insecure {}", registry.address);
    let front = lattice.host(&flags).await;
    let back = lattice.host(&flags).await;
    let hello = lattice.sign("hello", "hello", "-q").await;
    let greeter = lattice.sign("greeter", "greeter", "-a greeter").await;
    let placed = [
        (&front, &hello, push(&lattice, &registry, "hello:0.1", &hello, "").await),
        (
            &back,
            &greeter,
            format!("oci://{}", push(&lattice, &registry, "team/greeter:RC1", &greeter, "").await),
        ),
    ];
    for (host, actor, image) in &placed {
        lattice.ok(format!("ctl scale actor {} {} {image} --count 2", host.id, actor.key)).await;
        assert_eq!(lattice.inventory(host).await["actors"][0]["image_ref"], *image);
    }
    let url = format!("{}/greet?name=Ada", lattice.serve(&front, &hello.key).await);
    assert_eq!(get(&url).await, (200, "Hello, Ada!\n".into()));
    for (host, actor, image) in &placed {
        lattice.ok(format!("ctl scale actor {} {} {image} --count 0", host.id, actor.key)).await;
    }
    assert_eq!(get(&url).await.0, 503);
}

#[tokio::test]
async fn what_is_pushed_is_pulled_and_inspected_by_tag_or_digest() {
    let user = User::new();
    let other = User::new();
    let registry = Registry::open().await;
    let hello = user.sign("hello", "hello", "-q").await;
    let image = format!("{}/hello", registry.address);
    let digest =
        text(&user.ok(format!("reg push {image}:1 hello_s.wasm --insecure -a team=web")).await["digest"]);

    assert_eq!(other.ok(format!("reg pull {image}:1 --insecure")).await["digest"], digest);
    other.ok(format!("pull {image}@{digest} --insecure --destination copy.wasm")).await;
    for file in ["hello.wasm", "copy.wasm"] {
        assert_eq!(std::fs::read(other.path(file)).unwrap(), std::fs::read(&hello.file).unwrap());
    }
    assert_eq!(other.ok(format!("claims inspect {image}:1 --insecure")).await["module"], hello.key);
    assert_has(user.fails(format!("pull {image}:1 --insecure")).await, &["hello.wasm exists and differs"]);
    assert_eq!(other.ok(format!("reg ping {image}:1 --insecure")).await["digest"], digest);

    let manifest = http_client().get(format!("http://{}/v2/hello/manifests/1", registry.address));
    let manifest =
        manifest.header("accept", "application/vnd.oci.image.manifest.v1+json").send().await.unwrap();
    let manifest: serde_json::Value = serde_json::from_slice(&manifest.bytes().await.unwrap()).unwrap();
    assert_eq!(manifest["layers"][0]["mediaType"], "application/vnd.module.wasm.content.layer.v1+wasm");
    assert_eq!(manifest["config"]["mediaType"], "application/vnd.wasmcloud.actor.archive.config");
    assert_eq!(manifest["annotations"], json!({ "team": "web" }));
}

#[tokio::test]
async fn a_tag_pushed_again_gives_the_new_code_and_the_cache_outlives_the_registry() {
    let lattice = Lattice::start().await;
    let mut registry = Registry::open().await;
    let host = lattice.host(&format!("--allowed-insecure {}", registry.address)).await;
    let image = push(&lattice, &registry, "app:1", &lattice.sign("greeter", "app", "").await, "").await;
    lattice.ok(format!("start actor {image}")).await;
    lattice.ok("stop actor app").await;
    push(&lattice, &registry, "app:1", &lattice.sign("probe", "app", "").await, "").await;
    let runs_new_code = async || {
        lattice.ok(format!("start actor {image}")).await;
        assert_eq!(lattice.ok(r#"call app Probe.Do "say/new""#).await["response"], "new");
        lattice.ok("stop actor app").await;
    };
    runs_new_code().await;

    registry.process.kill();
    runs_new_code().await;
    host.process.prints("using the cached copy").await;
    assert_has(
        lattice.fails(format!("start actor {image}.1")).await,
        &["cannot reach the registry", &registry.address],
    );
}

#[tokio::test]
async fn damaged_content_is_never_used() {
    let user = User::new();
    let mut registry = Registry::open().await;
    let hello = user.sign("hello", "hello", "").await;
    let image = push(&user, &registry, "hello:1", &hello, "").await;
    let content = std::fs::read(&hello.file).unwrap();
    let pull = format!("pull {image} --insecure --destination pulled.wasm");
    let cached = format!(".wash/cache/oci/blobs/{}", espalier_registry::digest(&content).replace(':', "-"));
    let damaged = [&content[1..], b"!"].concat();

    user.ok(&pull).await;
    user.write(&cached, &damaged);
    user.ok(&pull).await;
    assert_eq!(std::fs::read(user.path(&cached)).unwrap(), content);

    user.write(&cached, &damaged);
    std::fs::write(registry.blob_file(&content), &damaged).unwrap();
    assert_has(user.fails(&pull).await, &["does not match its digest"]);
    registry.process.kill();
    assert_has(user.fails(&pull).await, &["cannot reach the registry"]);
    assert_eq!(std::fs::read(user.path("pulled.wasm")).unwrap(), content);
}

#[tokio::test]
async fn credentials_come_from_flags_the_docker_config_or_registries_put() {
    let lattice = Lattice::start().await;
    let registry = Registry::with_login().await;
    let address = &registry.address;
    let hello = lattice.sign("hello", "hello", "").await;
    let image = push(&lattice, &registry, "hello:1", &hello, "-u ada -p correct-horse").await;
    for command in [format!("pull {image}"), format!("push {image} hello_s.wasm")] {
        assert_has(
            lattice.fails(format!("{command} --insecure")).await,
            &["denied access without credentials", "docker login"],
        );
        let wrong = lattice.fails(format!("{command} --insecure -u ada -p wrong-horse")).await;
        assert!(
            wrong.contains("denied access to the user \"ada\"") && !wrong.contains("wrong-horse"),
            "{wrong}"
        );
    }

    let insecure = format!("--allowed-insecure {address} --log-level trace");
    let with_flags = lattice
        .host(&format!("{insecure} --oci-registry {address} --oci-user ada --oci-password correct-horse"))
        .await;
    lattice.ok(format!("start actor {image} --host-id {}", with_flags.id)).await;

    // The image is in the cache by now, which must not stand in for the credentials.
    let told = lattice.host(&insecure).await;
    let start = format!("start actor {image} --host-id {}", told.id);
    assert_has(lattice.fails(&start).await, &["denied access"]);
    let credentials =
        json!({ address: { "username": "ada", "password": "correct-horse", "registryType": "oci" } });
    lattice
        .connection
        .nats()
        .publish("wasmbus.ctl.default.registries.put", credentials.to_string().into())
        .await
        .unwrap();
    eventually("the credentials", async || {
        User::output(lattice.wash(&start)).await.status.success().then_some(())
    })
    .await;
    assert!(!(told.process.log() + &with_flags.process.log()).contains("correct-horse"));

    lattice.write(".docker/config.json", "{\"auths\": {},}");
    assert_has(lattice.fails(format!("pull {image} --insecure")).await, &["config.json: ", "line 1"]);
    let login = data_encoding::BASE64.encode(b"ada:correct-horse");
    lattice.write(".docker/config.json", json!({ "auths": { address: { "auth": login } } }).to_string());
    lattice.ok(format!("pull {image} --insecure --destination pulled.wasm")).await;
    let with_docker_config = lattice.host(&insecure).await;
    lattice.ok(format!("start actor {image} --host-id {}", with_docker_config.id)).await;
}

#[tokio::test]
async fn a_reference_that_cannot_be_used_says_why() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    let address = &registry.address;
    let hello = lattice.sign("hello", "hello", "").await;
    let latest = push(&lattice, &registry, "hello:latest", &hello, "--allow-latest").await;
    let strict = Host::start(lattice.wash("host")).await;
    let lenient = lattice.host(&format!("--allowed-insecure {address} --allow-latest")).await;
    let start = |host: &Host, reference: &str| format!("start actor {reference} --host-id {}", host.id);

    assert_has(lattice.fails(start(&strict, &latest)).await, &["`latest` is refused", "--allow-latest"]);
    assert_has(
        lattice.fails(start(&strict, &format!("{address}/hello:1"))).await,
        &["plain HTTP", "--allowed-insecure"],
    );
    assert_has(lattice.fails(start(&strict, "hello_s.wasm")).await, &["--allow-file-load"]);
    assert_has(
        lattice.fails(start(&lenient, &format!("{address}/hello:9"))).await,
        &["has no image", "hello:9"],
    );
    assert_has(lattice.fails(start(&lenient, "file:///dev/zero")).await, &["not a regular file"]);
    lattice.ok(start(&lenient, &latest)).await;

    lattice.write("notes.txt", "not a module");
    assert_has(
        lattice.fails(format!("push {address}/notes:1 notes.txt --insecure")).await,
        &["not a WebAssembly module"],
    );
}
