//! The published control clients of classic wasmCloud, each driving a host.

use std::process::Command;

use crate::support::*;

async fn drives_a_host(version: &str) {
    let lattice = Lattice::start().await;
    let mut host = lattice.host("--label zone=north").await;
    let first = lattice.sign("hello", "app", "-q").await;
    let next = lattice.sign("probe", "app", "-q -d next.wasm").await;
    let mut client = Command::new(program("classic-client"));
    client.args([version, &lattice.nats.port.to_string(), &first.key, &first.reference(), &next.reference()]);
    let output = User::output(client).await;
    assert_eq!(output.stdout, b"obeyed\n", "{}", String::from_utf8_lossy(&output.stderr));
    assert!(host.process.exit().await.success());
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn client_0_25_drives_a_host() {
    drives_a_host("0.25").await;
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn client_0_30_drives_a_host() {
    drives_a_host("0.30").await;
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn client_0_33_drives_a_host() {
    drives_a_host("0.33").await;
}
