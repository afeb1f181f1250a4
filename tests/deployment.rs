//! The NATS configurations in `deploy/`, as plain processes.

use serde_json::json;

use crate::support::*;

async fn node(file: &str, port: u16, variables: &[(&str, String)]) -> Nats {
    let path = format!("{}/../deploy/{file}", env!("CARGO_MANIFEST_DIR"));
    Nats::configured(&std::fs::read_to_string(path).unwrap(), port, variables).await
}

#[tokio::test]
async fn hosts_on_separate_leaves_share_everything_and_outlive_a_hub_node() {
    let ports = [(); 3].map(|()| [free_port(), free_port(), free_port()]);
    let urls = |login: &str, which: usize, first: usize| {
        format!("{:?}", [0, 1, 2].map(|hub| format!("{login}@127.0.0.1:{}", ports[(hub + first) % 3][which])))
    };
    let (mut hubs, mut leaves, local) = (Vec::new(), Vec::new(), |port: u16| format!("127.0.0.1:{port}"));
    for (index, [clients, cluster, leaves]) in ports.into_iter().enumerate() {
        let variables = [
            ("HUB_NAME", format!("hub-{index}")),
            ("HUB_CLIENTS", local(clients)),
            ("HUB_CLUSTER", local(cluster)),
            ("HUB_LEAVES", local(leaves)),
            ("HUB_DATA", "data".into()),
            ("HUB_ROUTES", urls("nats://hub:one", 1, 0)),
            ("HUB_PASSWORD", "one".into()),
            ("LEAF_PASSWORD", "two".into()),
        ];
        hubs.push(node("hub.conf", clients, &variables).await);
    }
    for (first, port) in [free_port(), free_port()].into_iter().enumerate() {
        leaves.push(
            node(
                "leaf.conf",
                port,
                &[("LEAF_CLIENTS", local(port)), ("LEAF_HUBS", urls("nats-leaf://leaf:two", 2, first))],
            )
            .await,
        );
    }
    let (lattice, mut hosts) = (Lattice::on(leaves.remove(0)).await, Vec::new());
    for port in [lattice.nats.port, leaves[0].port] {
        hosts.push(
            Host::start(lattice.wash(&format!("host --js-domain hub --js-replicas 3 --nats-port {port}")))
                .await,
        );
    }

    let (port, far) = (free_port(), format!("-p {}", leaves[0].port));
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
