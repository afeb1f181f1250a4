//! The NATS configurations in `deploy/`, as plain processes.

use super::{Nats, free_port};

async fn node(file: &str, port: u16, variables: &[(&str, String)]) -> Nats {
    let path = format!("{}/../deploy/{file}", env!("CARGO_MANIFEST_DIR"));
    Nats::configured(&std::fs::read_to_string(path).unwrap(), port, variables).await
}

/// Three hub nodes whose JetStream domain is `hub`, and two leaf nodes that have dialled different ones.
pub async fn cluster() -> (Vec<Nats>, Vec<Nats>) {
    let ports = [(); 3].map(|()| [free_port(), free_port(), free_port()]);
    let urls = |login: &str, which: usize, first: usize| {
        format!("{:?}", [0, 1, 2].map(|hub| format!("{login}@127.0.0.1:{}", ports[(hub + first) % 3][which])))
    };
    let mut hubs = Vec::new();
    let mut leaves = Vec::new();
    let local = |port: u16| format!("127.0.0.1:{port}");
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
    (hubs, leaves)
}
