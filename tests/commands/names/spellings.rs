//! The commands of wash 1.x and 2 work, or name their equivalents.

use crate::support::*;

#[tokio::test]
async fn a_component_is_started_scaled_updated_and_stopped() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    let host = lattice.host(&format!("--allowed-insecure {}", registry.address)).await;
    let hello = lattice.sign("hello", "hello", "-q").await;
    let image = format!("{}/h:1", registry.address);
    lattice.ok(format!("oci push {image} hello_s.wasm --insecure")).await;
    assert_has(lattice.fails(format!("oci pull {image} out.wasm --insecure")).await, &["--destination"]);
    lattice.ok(format!("oci pull {image} --destination out.wasm --insecure")).await;

    let started =
        User::output(lattice.wash("start component file://./out.wasm my_id --max-instances 2")).await;
    assert_has(String::from_utf8_lossy(&started.stdout), &[&hello.key]);
    assert_has(String::from_utf8_lossy(&started.stderr), &["the id after the reference has no effect"]);
    assert_has(lattice.fails("start component out.wasm hello_s.wasm").await, &["a word too many"]);
    for words in ["out.wasm my_id", "hello", "hello out.wasm"] {
        let scaled = lattice.ok(format!("scale component {} {words} --count 3", host.id)).await;
        assert_eq!(scaled["actor_id"], hello.key);
    }
    lattice.ok(format!("update component hello {image}")).await;

    lattice.ok("start provider wasmcloud+builtin://http-server web").await;
    assert_has(
        lattice.fails("link put web hello wasi http --interface incoming-handler").await,
        &["wash link put hello httpserver wasmcloud:httpserver --config settings"],
    );
    lattice.ok("config create settings PORT=0").await;
    lattice.ok("links put hello httpserver wasmcloud:httpserver --config settings").await;
    assert_eq!(get(&lattice.urls(&hello.key, 1).await[0]).await.0, 200);
    assert_eq!(lattice.ok("ctl stop component hello").await["actor_id"], hello.key);
}
