//! The example components, from a registry onto a lattice, and beside `wasmtime serve`.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::support::*;

/// An interpreter takes a debug build of the compiler this long, on a busy machine.
const COMPILING: Duration = Duration::from_secs(900);

/// Waits for the first good answer from `url`.
async fn compiled(url: &str) {
    let started = Instant::now();
    while !http_client().get(url).send().await.is_ok_and(|response| response.status().is_success()) {
        assert!(started.elapsed() < COMPILING, "gave up waiting for {url}");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

async fn answer(url: &str, path: &str, body: &[u8]) -> (u16, String, Vec<u8>) {
    let url = format!("{url}{path}");
    let request =
        if body.is_empty() { http_client().get(url) } else { http_client().post(url).body(body.to_vec()) };
    let response = request.send().await.unwrap();
    let media_type = response.headers()["content-type"].to_str().unwrap().to_owned();
    (response.status().as_u16(), media_type, response.bytes().await.unwrap().into())
}

struct Example {
    lattice: Lattice,
    host: Host,
    actor: Actor,
    url: String,
    oracle: String,
    _wasmtime: Process,
}

impl Example {
    /// It may still be compiling, here and there.
    async fn start(name: &str, flags: &str) -> Self {
        let lattice = Lattice::start().await;
        lattice.compile_anew();
        let host = lattice.host("").await;
        let actor = lattice.sign(name, name, flags).await;
        let mut wasmtime = Command::new(tool("wasmtime"));
        let oracle = format!("127.0.0.1:{}", free_port());
        wasmtime.args(["serve", "-Scli,keyvalue", "-Ccache=n", "--addr", &oracle]).arg(&actor.file);
        let url = lattice.serve(&host, &actor.key).await;
        lattice.ok(format!("start actor {name}_s.wasm --skip-wait")).await;
        Self {
            _wasmtime: Process::spawn(&mut wasmtime),
            oracle: format!("http://{oracle}"),
            lattice,
            host,
            actor,
            url,
        }
    }

    async fn same(&self, path: &str, body: &[u8]) -> Vec<u8> {
        tokio::join!(compiled(&self.url), compiled(&self.oracle));
        let ours = answer(&self.url, path, body).await;
        assert!(ours == answer(&self.oracle, path, body).await, "{path}: {ours:?}");
        ours.2
    }

    async fn greets(&self, language: &str) {
        let greeting = format!("Hello from {language}! You asked for /a%20b?c=d\n");
        assert_eq!(self.same("/a%20b?c=d", b"").await, greeting.as_bytes());
        self.make_warm().await;
        for _ in 0..5 {
            assert_eq!(get(format!("{}/a%20b?c=d", self.url)).await, (200, greeting.clone()));
            assert_eq!(post(format!("{}/a%20b?c=d", self.url), "unread").await, (200, greeting.clone()));
            assert_eq!(http_client().head(&self.url).send().await.unwrap().status(), 200);
        }
        let log = self.host.process.log();
        assert!(!log.contains("fresh instance for each call"), "{log}");
        let stats = self.lattice.request(&format!("get.{}.stats", self.host.id), "").await;
        let own =
            stats["actors"].as_array().unwrap().iter().find(|actor| actor["id"] == self.actor.key).unwrap();
        assert!(own["instances"].as_u64() > Some(0), "no instance is kept");
    }

    async fn make_warm(&self) {
        self.lattice.ok(format!("scale actor {} {} --count 1 --warm", self.host.id, self.actor.key)).await;
        self.lattice.scale(&self.host, &self.actor, 0).await;
    }
}

#[tokio::test]
async fn rust_and_go_answer_as_under_wasmtime() {
    for (name, language) in [("hello-rust", "Rust"), ("hello-go", "Go")] {
        Example::start(name, "-q").await.greets(language).await;
    }
}

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn javascript_answers_as_under_wasmtime_and_its_exception_leads_the_log() {
    let example = Example::start("hello-js", "-q").await;
    example.greets("JavaScript").await;
    // No URL has that port, so the template's asynchronous handler throws.
    let response = http_client().get(&example.url).header("host", "localhost:99999").send().await.unwrap();
    assert_eq!(response.status(), 500);
    example.host.process.prints("uncaught: ").await;
    let log = example.host.process.log();
    let first = log.lines().find(|line| line.contains("ERROR") || line.contains("trapped")).expect(&log);
    assert_has(first, &["uncaught: ", "localhost:99999/ is not a valid URL"]);
    assert_eq!(get(&example.url).await.0, 200);
}

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn python_answers_as_under_wasmtime_and_holds_up_nobody_while_it_compiles() {
    let example = Example::start("hello-python", "-q").await;
    let Example { lattice, host, .. } = &example;
    let other = lattice.run(host, "hello-rust", "other", "-q").await;
    assert_eq!(get(lattice.link(&other.key).await).await.0, 200);
    assert_eq!(lattice.inventory(host).await["actors"].as_array().unwrap().len(), 1);
    example.greets("Python").await;
}

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn a_fetch_event_is_served_fresh_with_a_warning_and_its_exception_leads_the_log() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let actor = lattice.sign("fetch-event", "fetch-event", "-q").await;
    let url = lattice.serve(&host, &actor.key).await;
    lattice.ok("start actor fetch-event_s.wasm --warm --skip-wait").await;
    compiled(&url).await;
    for _ in 0..4 {
        assert_eq!(get(&url).await, (200, "served".into()));
    }
    lattice
        .logs(
            "fetch-event",
            &["warn: this actor gets a fresh instance for each call", "export `incomingHandler`"],
        )
        .await;

    let _ = async { http_client().get(format!("{url}/throw")).send().await?.bytes().await }.await;
    host.process.prints("uncaught: ").await;
    let log = host.process.log();
    let mut since_start = log.lines().skip_while(|line| !line.contains("fresh instance for each call"));
    let first = since_start.find(|line| line.contains("ERROR") || line.contains("a call to")).expect(&log);
    assert_has(first, &["uncaught: ", "no such shelf"]);
}

#[tokio::test]
async fn the_counter_counts() {
    let example = Example::start("counter", "-q -k").await;
    example.lattice.provide(&example.host, "keyvalue", &example.actor, "").await;
    assert_eq!(example.same("/a?b", b"").await, b"Visits to /a: 1\n");
    assert_eq!(get(format!("{}/a", example.url)).await.1, "Visits to /a: 2\n");
    example.make_warm().await;
    for visits in 3..6 {
        assert_eq!(get(format!("{}/a", example.url)).await.1, format!("Visits to /a: {visits}\n"));
    }
}

#[tokio::test]
async fn the_image_service_changes_a_picture_from_its_page() {
    let example = Example::start("images", "-q").await;
    assert_has(String::from_utf8(example.same("/", b"").await).unwrap(), &["<h1>Images"]);
    let browser = Browser::open(&example.url).await;
    let draw = "(() => { const c = document.createElement('canvas'), g = c.getContext('2d');
        g.fillStyle = 'rgb(200, 100, 0)'; g.fillRect(0, 0, 300, 150); return c.toDataURL().split(',')[1]; })()";
    let picture = data_encoding::BASE64.decode(text(&browser.evaluate(draw).await).as_bytes()).unwrap();
    assert!(example.same("/adjust?hue=30&contrast=10", &picture).await.starts_with(b"\x89PNG"));
    assert_has(String::from_utf8(example.same("/adjust?hue=999", &picture).await).unwrap(), &["-180 to 180"]);
    assert_has(
        String::from_utf8(example.same("/adjust", &picture[..60]).await).unwrap(),
        &["not a PNG or JPEG"],
    );

    browser.type_into("#file", example.lattice.write("picture.png", &picture).to_str().unwrap()).await;
    let colour = "(() => { const g = document.createElement('canvas').getContext('2d'), i = document.getElementById('result');
        if (i.naturalWidth) g.drawImage(i, 0, 0); return g.getImageData(5, 5, 1, 1).data.slice(0, 3).join(); })()";
    let cases = [
        ("hue", "value = 0", "200,100,0"),
        ("hue", "value = 120", "0,200,100"),
        ("brightness", "value = 20", "251,151,51"),
        ("contrast", "value = -100", "128,128,128"),
        ("saturation", "value = -50", "157,107,57"),
        ("grey", "checked = true", "114,114,114"),
    ];
    for (name, change, expected) in cases {
        let set = format!(
            "(() => {{ const f = document.forms[0]; f.undo.click(); f.{name}.{change}; f.dispatchEvent(new Event('input')); }})()"
        );
        browser.evaluate(&set).await;
        eventually(expected, async || (browser.evaluate(colour).await == expected).then_some(())).await;
    }
}

#[tokio::test]
async fn a_component_travels_in_either_layout() {
    let (lattice, registry) = tokio::join!(Lattice::start(), Registry::open());
    let address = &registry.address;
    let actor = lattice.sign("hello-rust", "hello", "-q").await;
    let host = lattice.host(&format!("--allowed-insecure {address}")).await;
    let read = async |path: String| {
        let request = http_client().get(format!("http://{address}/v2/hello/{path}"));
        let response =
            request.header("accept", "application/vnd.oci.image.manifest.v1+json").send().await.unwrap();
        serde_json::from_slice::<Value>(&response.bytes().await.unwrap()).unwrap()
    };
    let layouts = [
        ("1", "", "application/wasm"),
        ("2", "--layout classic", "application/vnd.module.wasm.content.layer.v1+wasm"),
    ];
    for (tag, flag, layer) in layouts {
        lattice.ok(format!("push {address}/hello:{tag} hello_s.wasm --insecure {flag}")).await;
        assert_eq!(read(format!("manifests/{tag}")).await["layers"][0]["mediaType"], layer);
        lattice.ok(format!("pull {address}/hello:{tag} --insecure --destination pulled.wasm")).await;
        assert!(std::fs::read(lattice.path("pulled.wasm")).unwrap() == std::fs::read(&actor.file).unwrap());
        lattice.ok(format!("start actor {address}/hello:{tag}")).await;
    }
    assert_eq!(get(lattice.serve(&host, &actor.key).await).await.0, 200);

    let manifest = read("manifests/1".into()).await;
    assert_eq!(manifest["config"]["mediaType"], "application/vnd.wasm.config.v0+json");
    let config = read(format!("blobs/{}", text(&manifest["config"]["digest"]))).await;
    assert_eq!((text(&config["architecture"]), text(&config["os"])), ("wasm".into(), "wasip2".into()));
    assert_eq!(config["layerDigests"][0], manifest["layers"][0]["digest"]);
    assert_has(
        config["component"].to_string(),
        &[r#""exports":["wasi:http/incoming-handler@0.2."#, "wasi:io/streams"],
    );
}
