//! `wash new`, `wash build`, `wash wit fetch` and `wash dev`.

mod project_files;
mod stale_code;

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::support::*;

/// `wash` with the compilers of whoever runs the tests, and the libraries that they have built.
fn with_rust(user: &User, line: &str) -> Command {
    let mut wash = user.wash(line);
    wash.envs(
        std::env::vars_os().filter(|(name, _)| {
            ["PATH", "HOME", "CARGO_HOME", "RUSTUP_HOME"].iter().any(|kept| name == kept)
        }),
    );
    wash.env("WASH_HOME", user.path(".wash")).env("WASH_NATS_SERVER", tool("nats-server"));
    wash.env("CARGO_NET_OFFLINE", "true")
        .env("CARGO_TARGET_DIR", tool("").with_file_name("components/target"));
    wash
}

fn edit(file: &Path, from: &str, to: &str) {
    let text = fs::read_to_string(file).unwrap();
    assert!(text.contains(from));
    fs::write(file, text.replace(from, to)).unwrap();
}

async fn prints(process: &Process, marker: &str) -> String {
    // The first build may have to compile the standard library.
    for _ in 0..6000 {
        if process.log().contains(marker) {
            break;
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    process.prints(marker).await
}

#[tokio::test]
async fn two_commands_lead_to_a_reply_and_a_save_reloads_it() {
    let user = User::new();
    user.ok("new visits --template counter").await;
    edit(&user.path("visits/Cargo.toml"), "name = \"visits\"", "name = \"visit-counter\"");
    let mut dev = Process::spawn(&mut with_rust(&user, "dev visits --address 127.0.0.1:0"));
    let url = prints(&dev, "It runs: ").await;
    let source = user.path("visits/src/lib.rs");
    assert_eq!(get(&url).await, (200, "Visits to /: 1\n".into()));
    assert_has(user.sees("get inventory").await, &["visits", "keyvalue"]);
    // The manifests of wash 1.x name the file after the one that Cargo makes.
    let signed = |name: &str| fs::read(user.path(&format!("visits/build/{name}_s.wasm"))).unwrap();
    assert!(signed("visits") == signed("visit_counter"));

    edit(&source, "Visits to {path}", "Calls to {nothing}");
    prints(&dev, "The last good version goes on serving").await;
    assert_has(dev.log(), &["cannot find value `nothing`"]);
    assert_eq!(get(&url).await.1, "Visits to /: 2\n");
    edit(&source, "{nothing}", "{path}");
    prints(&dev, "Reloaded").await;
    assert_eq!(get(&url).await.1, "Calls to /: 3\n");

    // A package outside the project counts as its source once a build has used it.
    user.write(
        "words/Cargo.toml",
        "[package]\nname = 'words'\nversion = '0.1.0'\nedition = '2024'\n[workspace]",
    );
    let words = user.write("words/src/lib.rs", "pub const WORD: &str = \"Hits\";");
    edit(&user.path("visits/Cargo.toml"), "[dependencies]", "[dependencies]\nwords = { path = '../words' }");
    let reloads = async |count: usize| {
        eventually("a reload", async || (dev.log().matches("Reloaded").count() == count).then_some(())).await
    };
    reloads(2).await;
    edit(&words, "Hits", "Views");
    reloads(3).await;

    dev.signal(rustix::process::Signal::INT);
    assert!(dev.exit().await.success());
    assert!(!is_listening(&url).await && !is_listening(&format!("127.0.0.1:{}", user.nats_port)).await);
    assert_eq!(dev.log().matches("Reloaded").count(), 3);
}

#[tokio::test]
async fn dev_reads_the_yaml_format_and_links_further_components() {
    let user = User::new();
    for name in ["shop", "pricing", "component"] {
        user.write(&format!("app/{name}.wasm"), guest(name));
    }
    let config = "build:\n  command: cp $SOURCE.wasm build/out.wasm\n  component_path: build/out.wasm\n  env: { SOURCE: shop }\n\
        dev:\n  address: 127.0.0.1:0\n  wasi_webgpu: true\n  environment: { COUNTRY: NO }\n  components: [{ name: prices, file: pricing.wasm }]\n\
        workload:\n  config: { a: 1 }\n";
    let file = user.write("app/.wash/config.yaml", config);
    let dev = Process::spawn(user.wash("dev app").env("WASH_NATS_SERVER", tool("nats-server")));
    assert_eq!(get(dev.prints("It runs: ").await).await.1, "1 x apple: 0.40\n");
    assert_has(dev.log(), &["dev.wasi_webgpu has no effect"]);

    edit(&file, "SOURCE: shop", "SOURCE: component");
    let url = dev.prints("Reloaded in ").await.split_once(": ").unwrap().1.to_owned();
    assert_eq!(get(format!("{url}/env")).await.1, r#"[("COUNTRY", "NO")]"#);
    assert_has(get(format!("{url}/config")).await.1, &[r#"("a", "1")"#]);
    assert_eq!(get(format!("{url}/request/wasmcloud.dev")).await.1, "wasmcloud.dev ping");
    assert_eq!(post(format!("{url}/blobs/put/a"), "a").await.0, 200);
}

#[tokio::test]
async fn dev_keeps_a_signed_companion_and_the_last_good_version_and_leaves_nothing_behind() {
    let user = User::new();
    user.sign("greeter", "friend", "--call-alias greeter").await;
    for name in ["hello", "shop"] {
        user.write(&format!("{name}.wasm"), guest(name));
    }
    // Each build writes something new beside the sources, which is no reason for another.
    let project = "name = 'one'\nlanguage = 'x'\n[component]\nclaims = ['wasmcloud:httpserver']\nbuild_artifact = 'app.wasm'\n\
        build_command = 'cp ../hello.wasm app.wasm && printf \"\\0\\12\\11%09d\" $$ >> app.wasm'\n[[dev.components]]\nfile = '../friend_s.wasm'";
    let file = user.write("app/wasmcloud.toml", project);
    let mut dev = Process::spawn(
        user.wash("dev app --address 127.0.0.1:0").env("WASH_NATS_SERVER", tool("nats-server")),
    );
    let url = format!("{}/greet?name=Ada", dev.prints("It runs: ").await);
    assert_has(get(&url).await.1, &["Hello, Ada!"]);

    user.write("app/wasmcloud.toml", project.replace("'one'", "'two'").replace("hello.wasm", "shop.wasm"));
    dev.prints("The last good version goes on serving").await;
    assert_has(get(&url).await.1, &["Hello, Ada!"]);
    assert!(!dev.log().contains("Reloaded"));

    edit(&file, "cp ../shop.wasm", "sleep 600 & echo child $! ; wait ; cp");
    let child = dev.prints("child ").await;
    dev.signal(rustix::process::Signal::HUP);
    assert!(dev.exit().await.success());
    eventually("the build to end", async || is_gone(&child).then_some(())).await;
}

#[tokio::test]
async fn build_signs_with_keys_made_on_demand_and_claims_what_is_used() {
    let user = User::new();
    user.write("counter.wasm", guest("counter"));
    user.write("probe.wasm", guest("probe"));
    let command = "build_command = 'true'\nbuild_artifact";
    user.write(
        "a/wasmcloud.toml",
        format!(
            "name = 'one'\nversion = '1.2.3'\nlanguage = 'x'\n[component]\n{command} = '../counter.wasm'"
        ),
    );
    let built = user.ok("build a").await;
    assert_eq!(built["capabilities"], json!(["wasmcloud:httpserver", "wasmcloud:keyvalue"]));
    assert_eq!(user.ok("inspect a/build/one_s.wasm").await["version"], "1.2.3");
    assert_eq!(user.ok("build a/wasmcloud.toml").await["actor_id"], built["actor_id"]);

    let actor = format!(
        "claims = ['wasmcloud:messaging']\ncall_alias = 'two'\nkey_directory = '~/keys'\ndestination = 'out/2.wasm'\n{command} = '../probe.wasm'"
    );
    user.write(
        "b/wasmcloud.toml",
        format!("name = 'two'\nlanguage = 'rust'\ntype = 'actor'\n[actor]\n{actor}"),
    );
    user.ok("build b").await;
    let claims = user.ok("inspect b/out/2.wasm").await;
    assert_eq!(
        (&claims["capabilities"], &claims["call_alias"]),
        (&json!(["wasmcloud:messaging"]), &json!("two"))
    );
    assert!(user.path("keys/two_module.nk").exists());
}

#[tokio::test]
async fn a_missing_toolchain_gets_its_install_command() {
    let user = User::new();
    let cases = [
        ("rust", "rustup.rs"),
        ("go", "go.dev"),
        ("program", "go.dev"),
        ("python", "pip install componentize-py"),
        ("js", "npm install"),
    ];
    for (template, installer) in cases {
        user.ok(format!("new component my-{template} -t {template}")).await;
        for verb in ["build", "dev"] {
            let mut command = user.wash(&format!("{verb} my-{template}"));
            command.env("PATH", user.path("nothing")).env("WASH_NATS_SERVER", tool("nats-server"));
            assert_has(
                String::from_utf8_lossy(&User::output(command).await.stderr),
                &["is not installed", installer],
            );
        }
    }
    edit(&user.path("my-python/wasmcloud.toml"), "\"componentize-py", "\"cd . && componentize-py");
    assert_has(user.fails("build my-python").await, &["pip install componentize-py"]);
    edit(&user.path("my-go/wasmcloud.toml"), r#""go""#, r#""tinygo""#);
    assert_has(user.fails("build my-go").await, &["tinygo is not installed", "tinygo.org"]);
}

#[tokio::test]
async fn a_bad_project_is_refused_with_its_cause() {
    let user = User::new();
    user.write("full/keep", "mine");
    assert_has(user.fails("new full").await, &["not an empty directory"]);
    assert_has(user.fails("new 9\"lives").await, &["cannot name a project"]);
    assert_has(user.fails("build full").await, &["wasmcloud.toml", "wash new"]);
    let cases = [
        ("name = ", "line 1"),
        (
            "language = 'x'\n[component]\ncall_alias = 'é'\nbuild_command = 'printf \"\\0asm\\1\\0\\0\\0\" > build/full.wasm'",
            "call alias",
        ),
        ("language = 'cobol'", "build_command"),
        ("language = 'rust'\ntype = 'provider'", "wash par create"),
        ("name = '../x'\nlanguage = 'rust'", "cannot name a file"),
        ("language = 'x'\n[component]\nbuild_command = 'exit 4'\nbuild_artifact = 'a'", "exit status: 4"),
        ("language = 'x'\n[component]\nbuild_command = 'true'\nbuild_artifact = 'a'", "did not make"),
        ("language = 'x'\n[component]\nbuild_command = 'true'\nbuild_artifact = 'keep'", "not WebAssembly"),
    ];
    for (project, cause) in cases {
        user.write("full/wasmcloud.toml", project);
        assert_has(user.fails("build full").await, &[cause]);
    }
}

#[tokio::test]
async fn wit_comes_from_the_binary_a_path_or_a_registry() {
    let user = User::new();
    let registry = Registry::open().await;
    let mut resolve = wit_parser::Resolve::default();
    let package = resolve.push_str("a.wit", "package acme:far@1.0.0; interface i { f: func(); }").unwrap();
    user.write("far.wasm", wit_component::encode(&resolve, package).unwrap());
    user.ok(format!("push {}/wit/acme/far:1.0.0 far.wasm --insecure", registry.address)).await;
    let near =
        user.write("near/a.wit", "package acme:near; interface i { use wasi:io/poll@0.2.1.{pollable}; }");
    let imports = "import acme:far/i@1.0.0; import acme:near/i; import wasi:blobstore/blobstore@0.2.0-draft;";
    user.write("app/wit/world.wit", format!("package a:b; world w {{ {imports} }}"));
    let project = user.write("app/wasmcloud.toml", "language = 'rust'");
    assert_has(user.fails("wit fetch app").await, &["acme:", "no source is known"]);

    let source = |target: &str, source: &str| {
        format!("[[registry.pull.sources]]\ntarget = '{target}'\nsource = '{source}'\n")
    };
    let sources =
        source("acme", &format!("oci://{}/wit", registry.address)) + &source("acme:near", "file://../near");
    fs::write(project, format!("language = 'rust'\n{sources}")).unwrap();
    user.ok("wit fetch app --insecure").await;
    let mut resolve = wit_parser::Resolve::default();
    resolve.push_dir(user.path("app/wit")).unwrap();
    assert_eq!(resolve.packages.len(), 5);

    drop(registry);
    edit(&near, "interface i {", "interface i { g: func();");
    assert_eq!(user.ok("wit fetch app").await["fetched"], json!(["acme:near"]));
    assert_eq!(user.ok("wit fetch app").await["fetched"], json!([]));

    let mine = user.write("app/wit/deps/wasi-io-0.2.1/mine.wit", "a typo");
    assert_has(user.fails("wit fetch app").await, &["mend or remove", "mine.wit"]);
    assert!(mine.exists());
}
