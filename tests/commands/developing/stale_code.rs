//! What `wash build` and `wash dev` write and run is the latest code, under each name that a manifest may have.

use std::fs;

use serde_json::json;

use super::edit;
use crate::support::*;

/// A project whose `command` makes `build/my_shop.wasm`, as Cargo would name it.
fn project(command: &str) -> String {
    format!(
        "name = 'my-shop'\n[component]\nclaims = ['wasmcloud:httpserver']\nbuild_artifact = 'build/my_shop.wasm'\n\
         build_command = '{command}'\n"
    )
}

fn dev(user: &User) -> Process {
    Process::spawn(user.wash("dev p --address localhost:0").env("WASH_NATS_SERVER", tool("nats-server")))
}

async fn reloads(dev: &Process, count: usize) {
    eventually("a reload", async || (dev.log().matches("Reloaded").count() >= count).then_some(())).await;
}

#[tokio::test]
async fn build_writes_the_file_of_wash_1_too_and_keeps_its_key() {
    let user = User::new();
    let earlier = user.sign("hello", "my_shop", "").await;
    user.write("p/build/my_shop_s.wasm", "left by the old wash");
    user.write("p/wasmcloud.toml", project("cp ../my_shop.wasm build"));
    let built = user.ok("build p").await;
    assert_eq!(built["path"], json!(user.path("p/build/my-shop_s.wasm")));
    for file in ["my-shop", "my_shop"] {
        assert_eq!(user.ok(format!("inspect p/build/{file}_s.wasm")).await["module"], earlier.key);
    }

    let own = user.sign("hello", "my-shop", "").await;
    assert_eq!(
        user.ok("build p").await["actor_id"],
        own.key,
        "a key under the project's own name comes first"
    );
    let unsigned = User::output(user.wash("build p --build-only")).await;
    assert_has(String::from_utf8_lossy(&unsigned.stderr), &["my_shop_s.wasm is from an earlier build"]);
}

#[tokio::test]
async fn a_manifest_deploys_what_dev_last_ran() {
    let user = User::new();
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let port = free_port();
    for name in ["probe", "hello"] {
        user.write(&format!("{name}.wasm"), guest(name));
    }
    let file = user.write("p/wasmcloud.toml", project("cp ../probe.wasm build/my_shop.wasm"));
    let dev = dev(&user);
    dev.prints("It runs").await;
    edit(&file, "probe", "hello");
    let url = dev.prints("Reloaded in ").await.split_once(": ").unwrap().1.to_owned();

    let image = format!("file://{}", user.path("p/build/my-shop_s.wasm").display());
    lattice.deploy(oam("shop", &image, json!({ "instances": 1 }), json!({ "PORT": port }))).await;
    assert_eq!(get(format!("http://127.0.0.1:{port}")).await, get(url).await);
}

#[tokio::test]
async fn a_build_that_writes_among_its_sources_is_not_repeated_for_ever() {
    let user = User::new();
    user.write("hello.wasm", guest("hello"));
    let command = "cat page >> ../builds; echo $$ > stamp.txt; cp ../hello.wasm build/my_shop.wasm";
    user.write("p/wasmcloud.toml", project(command));
    user.write("p/page", "a");
    let mut dev = dev(&user);
    assert_has(dev.prints("warning: the build seems to write").await, &["stamp.txt", ".gitignore"]);
    user.write("p/page", "b");
    reloads(&dev, 3).await;
    assert_eq!(fs::read_to_string(user.path("builds")).unwrap(), "aaab");
    dev.signal(rustix::process::Signal::INT);
    dev.exit().await;
    assert!(!dev.log().contains("lost the NATS server"));

    user.write("p/.gitignore", "stamp.txt\r\n");
    user.write("builds", "");
    let dev = self::dev(&user);
    dev.prints("It runs").await;
    user.write("p/page", "c");
    reloads(&dev, 1).await;
    assert_eq!(fs::read_to_string(user.path("builds")).unwrap(), "bc");
}

#[tokio::test]
async fn a_save_during_a_build_is_built_and_so_is_one_outside_the_sources() {
    let user = User::new();
    user.write("hello.wasm", guest("hello"));
    user.write("p/sources/target/friend.wasm", guest("greeter"));
    let command =
        "echo building; until test -e ../../go; do sleep 0.02; done; cp ../../hello.wasm build/my_shop.wasm";
    let settings =
        format!("path = 'sources'\n{}[[dev.components]]\nfile = 'target/friend.wasm'", project(command));
    let file = user.write("p/wasmcloud.toml", settings);
    let dev = dev(&user);
    dev.prints("building").await;
    user.write("p/sources/page", "a");
    user.write("go", "");
    reloads(&dev, 1).await;
    edit(&file, "echo building", "echo again");
    reloads(&dev, 2).await;
    user.write("p/sources/target/friend.wasm", guest("probe"));
    reloads(&dev, 3).await;
}

/// A component that exports `wasi:cli/run`, and an empty instance called `other`.
fn program(other: &str) -> Vec<u8> {
    let text = format!(
        r#"(component
            (core module $m (func (export "run") (result i32) (i32.const 0))) (core instance $i (instantiate $m))
            (func $run (result (result)) (canon lift (core func $i "run")))
            (instance (export "wasi:cli/run@0.2.0") (export "run" (func $run)))
            (instance (export "{other}")))"#
    );
    wat::parse_str(text).unwrap()
}

#[tokio::test]
async fn a_program_among_the_companions_runs_whatever_else_it_exports() {
    let user = User::new();
    user.write("hello.wasm", guest("hello"));
    // componentize-py gives each component an export of this name.
    user.write("p/python.wasm", program("exports"));
    user.write("p/service.wasm", program("example:cron/jobs"));
    user.write("p/ticker.wasm", guest("ticker"));
    let companions = "[dev]\nservice_file = 'service.wasm'\n\
        components = [{ file = 'python.wasm' }, { file = 'ticker.wasm', environment = { WORD = 'tock' } }]";
    user.write("p/wasmcloud.toml", project("cp ../hello.wasm build/my_shop.wasm") + companions);
    let dev = dev(&user);
    dev.prints("It runs").await;
    dev.prints("tock 1").await;
    let names = async |kind: &str| {
        let inventory = user.ok("get inventory").await["inventories"][0].take();
        let mut names: Vec<String> =
            inventory[kind].as_array().unwrap().iter().map(|it| text(&it["name"])).collect();
        names.sort();
        names
    };
    assert_eq!(names("programs").await, ["python", "service", "ticker"]);
    assert_eq!(names("actors").await, ["my-shop", "service"]);

    user.write("p/service.wasm", program("exports"));
    reloads(&dev, 1).await;
    assert_eq!(names("actors").await, ["my-shop"]);
}
