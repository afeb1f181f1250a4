//! The NATS configurations in `deploy/`.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn hosts_on_separate_leaves_share_everything_and_outlive_a_hub_node() {
    let (mut hubs, mut leaves) = cluster().await;
    let lattice = Lattice::on(leaves.remove(0)).await;
    let mut hosts = Vec::new();
    for port in [lattice.nats.port, leaves[0].port] {
        hosts.push(
            Host::start(lattice.wash(&format!("host --js-domain hub --js-replicas 3 --nats-port {port}")))
                .await,
        );
    }

    let port = free_port();
    let far = format!("-p {}", leaves[0].port);
    lattice.ok("secrets put database URL=hunter2").await;
    lattice
        .deploy(oam(
            "one",
            &version(&lattice, 1, "").await,
            json!({ "instances": 2 }),
            json!({ "PORT": port }),
        ))
        .await;
    for command in ["get links", "app list", "secrets get database --show"] {
        assert_eq!(lattice.ok(command).await, lattice.ok(format!("{command} {far}")).await);
    }
    for host in &hosts {
        assert_eq!(lattice.inventory(host).await["actors"][0]["name"], "app");
    }

    hubs[0].process.kill();
    let succeeds = async |line: &str| User::output(lattice.wash(line)).await.status.success().then_some(());
    eventually("a write", async || succeeds(&format!("secrets put database USER=ada {far}")).await).await;
    version(&lattice, 2, "").await;
    lattice.write(
        "app.yaml",
        oam("one", "./v2.wasm", json!({ "instances": 2 }), json!({ "PORT": port })).to_string(),
    );
    eventually("a deploy", async || succeeds("app deploy app.yaml").await).await;
    assert_eq!(get(format!("http://127.0.0.1:{port}/version")).await.1, "version-0002");
    assert_eq!(lattice.sees("secrets get database URL --show").await, "hunter2\n");
}
