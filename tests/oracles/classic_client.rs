//! Drives a host with one of the published control clients, and panics if it does not obey.
//!
//! The arguments are the client's version, the NATS port, an actor's key, and two references to it.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::{Value, json};

const HTTPSERVER: &str = "VAG3QITQQ2ODAOWB5TTQSDJ53XK3SHBEIFNK4AYJ5RKAX2UNSCAPHA5M";
const IMAGE: &str = "wasmcloud.azurecr.io/httpserver:0.19.1";
const CONTRACT: &str = "wasmcloud:httpserver";
const PATIENCE: Duration = Duration::from_secs(50);
/// A gather always takes all of this.
const GATHER: Duration = Duration::from_millis(700);
const EVENTS: [&str; 10] = [
    "actor_started",
    "actors_started",
    "actor_scaled",
    "actor_stopped",
    "actor_start_failed",
    "provider_started",
    "provider_stopped",
    "linkdef_set",
    "linkdef_deleted",
    "host_stopped",
];

struct Scene {
    url: String,
    actor: String,
    reference: String,
    next_reference: String,
}

fn map(pairs: &[(&str, &str)]) -> HashMap<String, String> {
    pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

fn mine() -> Option<HashMap<String, String>> {
    Some(map(&[("by", "classic")]))
}

/// The data of the next event with this name. The clients have different types of event, and the
/// newest has a subscription per name, so the events that are passed over are kept.
macro_rules! event {
    ($events:expr, $name:expr) => {
        loop {
            let (receiver, passed): &mut (_, Vec<Value>) = &mut $events;
            match passed.iter().position(|event| event["type"] == format!("com.wasmcloud.lattice.{}", $name))
            {
                Some(place) => break passed.remove(place)["data"].clone(),
                None => passed.push(json!(receiver.recv().await.unwrap())),
            }
        }
    };
}

macro_rules! accepted {
    ($request:expr) => {{
        let ack = $request.await.unwrap();
        assert!(ack.accepted, "{}: {}", stringify!($request), ack.error);
    }};
}

/// What `gather` finds, once it finds anything.
macro_rules! gathered {
    ($gather:expr) => {
        loop {
            if let Some(found) = $gather.await.unwrap().pop() {
                break found;
            }
        }
    };
}

/// What is the same in every version. `$start` starts three of the actor, and `$stop` stops it.
macro_rules! drive {
    ($client:ident, $events:ident, $scene:ident, $host:ident, start: $start:expr, more: $more:expr, stop: $stop:expr) => {
        let $host = gathered!($client.get_hosts()).id;
        let Scene { actor, reference, next_reference, .. } = &$scene;
        assert_eq!(gathered!($client.perform_actor_auction(reference, map(&[("zone", "north")]))).host_id, $host);
        assert!($client.perform_actor_auction(reference, map(&[("zone", "south")])).await.unwrap().is_empty());

        accepted!($start);
        assert_eq!(event!($events, "actor_started")["image_ref"], *reference);
        assert_eq!(event!($events, "actors_started")["count"], 3);
        assert_eq!(event!($events, "actor_scaled")["public_key"], *actor);
        let claims = json!($client.get_claims().await.unwrap());
        assert!(claims.to_string().contains(actor), "{claims}");

        assert_eq!(gathered!($client.perform_provider_auction(IMAGE, "default", map(&[]))).host_id, $host);
        accepted!($client.start_provider(&$host, IMAGE, None, mine(), None));
        assert_eq!(event!($events, "provider_started")["public_key"], HTTPSERVER);
        assert!($client.perform_provider_auction(IMAGE, "default", map(&[])).await.unwrap().is_empty());

        $client.advertise_link(actor, HTTPSERVER, CONTRACT, "default", map(&[("PORT", "0")])).await.unwrap();
        assert_eq!(event!($events, "linkdef_set")["actor_id"], *actor);
        let links = json!($client.query_links().await.unwrap());
        assert_eq!(links.get("links").unwrap_or(&links)[0]["values"], json!({ "PORT": "0" }));

        accepted!($client.update_actor(&$host, actor, next_reference, mine()));
        assert!(!$client.update_actor(&$host, actor, "file:///missing.wasm", mine()).await.unwrap().accepted);
        let inventory = $client.get_host_inventory(&$host).await.unwrap();
        assert_eq!(inventory.actors[0].image_ref.as_ref(), Some(next_reference));
        assert_eq!(inventory.actors[0].instances[0].annotations, mine());
        assert_eq!((inventory.providers[0].id.as_str(), &inventory.providers[0].annotations), (HTTPSERVER, &mine()));
        $more;

        $client.remove_link(actor, CONTRACT, "default").await.unwrap();
        assert_eq!(event!($events, "linkdef_deleted")["actor_id"], *actor);
        accepted!($client.stop_provider(&$host, HTTPSERVER, "default", CONTRACT, None));
        assert_eq!(event!($events, "provider_stopped")["public_key"], HTTPSERVER);
        accepted!($stop);
        assert_eq!(event!($events, "actor_stopped")["public_key"], *actor);
        let inventory = $client.get_host_inventory(&$host).await.unwrap();
        assert!(inventory.actors.is_empty() && inventory.providers.is_empty());
        accepted!($client.stop_host(&$host, None));
        event!($events, "host_stopped");
    };
}

async fn version_0_25(scene: Scene) {
    let nats =
        nats_0_29::ConnectOptions::new().request_timeout(Some(PATIENCE)).connect(&scene.url).await.unwrap();
    let client = client_0_25::ClientBuilder::new(nats)
        .rpc_timeout(PATIENCE)
        .auction_timeout(GATHER)
        .build()
        .await
        .unwrap();
    let mut events = (client.events_receiver().await.unwrap(), Vec::new());
    drive!(client, events, scene, host,
        start: client.start_actor(&host, &scene.reference, 3, mine()),
        more: {
            accepted!(client.scale_actor(&host, "", &scene.actor, 5, mine()));
            assert_eq!(event!(events, "actors_started")["count"], 2);
            accepted!(client.stop_actor(&host, &scene.actor, 1, mine()));
            assert_eq!(event!(events, "actors_stopped")["remaining"], 4);
            accepted!(client.start_actor(&host, "file:///missing.wasm", 1, None));
            assert_eq!(event!(events, "actor_start_failed")["actor_ref"], "file:///missing.wasm");
        },
        stop: client.stop_actor(&host, &scene.actor, 0, None));
}

async fn version_0_30(scene: Scene) {
    let nats =
        nats_0_31::ConnectOptions::new().request_timeout(Some(PATIENCE)).connect(&scene.url).await.unwrap();
    let client = client_0_30::ClientBuilder::new(nats)
        .timeout(PATIENCE)
        .auction_timeout(GATHER)
        .build()
        .await
        .unwrap();
    let mut events = (client.events_receiver().await.unwrap(), Vec::new());
    drive!(client, events, scene, host,
        start: client.scale_actor(&host, &scene.reference, Some(3), mine()),
        more: {
            // By the reference from before the update, which must not bring that code back.
            accepted!(client.scale_actor(&host, &scene.reference, None, mine()));
            let scaled = event!(events, "actor_scaled");
            assert_eq!((&scaled["image_ref"], &scaled["running_ref"]), (&json!(scene.reference), &json!(scene.next_reference)));
            let inventory = client.get_host_inventory(&host).await.unwrap();
            assert_eq!(inventory.actors[0].instances[0].max_concurrent, u16::MAX);
        },
        stop: client.stop_actor(&host, &scene.actor, mine()));
}

async fn version_0_33(scene: Scene) {
    let nats =
        nats_0_33::ConnectOptions::new().request_timeout(Some(PATIENCE)).connect(&scene.url).await.unwrap();
    let client = client_0_33::ClientBuilder::new(nats).timeout(PATIENCE).auction_timeout(GATHER).build();
    let mut events = (client.events_receiver(EVENTS.map(str::to_owned).into()).await.unwrap(), Vec::new());
    drive!(client, events, scene, host,
        start: client.scale_actor(&host, &scene.reference, 3, mine()),
        more: {
            accepted!(client.put_label(&host, "tier", "edge"));
            assert_eq!(client.get_host_inventory(&host).await.unwrap().labels["tier"], "edge");
            accepted!(client.delete_label(&host, "tier"));
            assert!(!client.get_host_inventory(&host).await.unwrap().labels.contains_key("tier"));

            let actor = &scene.actor;
            accepted!(client.put_config(actor, "bytes", [0, 255]));
            accepted!(client.put_config(actor, "text", "hi"));
            assert_eq!(client.get_config(actor, "bytes").await.unwrap().data, [0, 255]);
            accepted!(client.delete_config_key(actor, "bytes"));
            assert!(!client.get_config(actor, "bytes").await.unwrap().found);
            assert_eq!(client.get_all_config(actor).await.unwrap(), [("text".into(), "hi".into())].into());
            accepted!(client.clear_config(actor, "unused"));
            assert!(client.get_all_config(actor).await.unwrap().is_empty());
        },
        stop: client.scale_actor(&host, &scene.next_reference, 0, mine()));
}

#[tokio::main]
async fn main() {
    let [version, port, actor, reference, next_reference] =
        std::env::args().skip(1).collect::<Vec<_>>().try_into().unwrap();
    let scene = Scene { url: format!("127.0.0.1:{port}"), actor, reference, next_reference };
    let drive = async {
        match version.as_str() {
            "0.25" => version_0_25(scene).await,
            "0.30" => version_0_30(scene).await,
            "0.33" => version_0_33(scene).await,
            other => panic!("there is no client {other}"),
        }
    };
    tokio::time::timeout(PATIENCE, drive).await.expect("the host did not obey in time");
    println!("obeyed");
}
