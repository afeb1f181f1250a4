//! Native providers, serving: one built on the published `wasmbus-rpc` 0.14, and the example.

use espalier_claims::KeyKind;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::*;

/// A host that runs the classic provider and a probe, which are linked.
struct Scene {
    lattice: Lattice,
    host: Host,
    archive: Archive,
    probe: Actor,
    url: String,
}

impl Scene {
    async fn new(flags: &str) -> Self {
        Self::on(Lattice::start().await, flags).await
    }

    async fn on(lattice: Lattice, flags: &str) -> Self {
        let archive = lattice.pack("classic", &program("classic-provider"), "").await;
        let host = lattice.host(&format!("--trusted-issuers {} {flags}", archive.account)).await;
        let probe = lattice.run(&host, "probe", "probe", &format!("-q -c {CONTRACT}")).await;
        // The provider calls it back while it waits.
        lattice.scale(&host, &probe, 2).await;
        let url = lattice.serve(&host, &probe.key).await;
        lattice.ok(format!("link put probe {} {CONTRACT} GREETING=first", archive.key)).await;
        lattice.write("settings.json", r#"{"answer":42}"#);
        lattice.ok("start provider classic.par --config-json settings.json").await;
        Self { lattice, host, archive, probe, url }
    }

    /// What the provider answers to the probe.
    async fn tell(&self, instruction: &str) -> String {
        let (status, answer) = get(format!("{}/call/{CONTRACT}/{instruction}", self.url)).await;
        assert_eq!(status, 200, "{answer}");
        answer
    }

    async fn fails(&self, instruction: &str) -> String {
        self.lattice
            .fails(format!(r#"call {} Probe.Do "call/{CONTRACT}/{instruction}""#, self.probe.key))
            .await
    }

    async fn signal(&self, signal: Signal) -> String {
        let pid = self.tell("pid").await;
        kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), signal).unwrap();
        pid
    }

    async fn has_restarted(&self, times: u32) -> Value {
        self.lattice
            .provider_status(&self.host, |status| status["restarts"] == times && status["state"] == "healthy")
            .await
    }
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn a_classic_provider_serves_an_actor_and_calls_it_back() {
    let scene = Scene::new("").await;
    let Scene { lattice, host, archive, .. } = &scene;
    let traffic = lattice.subscribe("wasmbus.rpc.>").await;
    assert_eq!(scene.tell("value/GREETING").await, "first");
    assert_eq!(scene.tell("back/say/hello").await, "hello");
    assert!(lattice.heard(traffic).await.is_empty(), "calls within the host went over NATS");
    host.process.prints("Starting capability provider").await;
    assert!(!host.process.log().contains("ERROR"), "{}", host.process.log());

    let inventory = lattice.inventory(host).await;
    let provider = inventory["providers"]
        .as_array()
        .unwrap()
        .iter()
        .find(|provider| provider["id"] == archive.key)
        .unwrap();
    assert_eq!(
        (text(&provider["name"]), text(&provider["contract_id"])),
        ("classic".into(), CONTRACT.into())
    );
    assert_eq!(provider["status"]["pid"].to_string(), scene.tell("pid").await);
    assert_has(lattice.fails("start provider classic.par").await, &["already running"]);

    let pid = scene.tell("pid").await;
    lattice.ok("stop provider classic").await;
    assert!(is_gone(pid));
    assert_has(host.process.prints("leaving in good order").await, &["provider=classic"]);
    assert_has(scene.fails("pid").await, &["no host runs provider"]);
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn a_provider_gets_its_configuration_but_no_key_or_variable_of_the_host() {
    let scene = Scene::new("").await;
    let data: Value = serde_json::from_str(&scene.tell("host-data").await).unwrap();
    assert_eq!(data["config_json"], r#"{"answer":42}"#);
    assert_eq!(data["link_definitions"][0]["actor_id"], scene.probe.key);
    let cluster_seed = std::fs::read_to_string(scene.lattice.path(".wash/keys/default_cluster.nk")).unwrap();
    assert!(!data.to_string().contains(cluster_seed.trim()));
    assert_eq!(scene.tell("variables").await, "");

    // Its port is no way in for anyone else on the machine.
    assert!(async_nats::connect(text(&data["lattice_rpc_url"])).await.is_err());
    let stranger = scene.lattice.run(&scene.host, "probe", "stranger", &format!("-c {CONTRACT}")).await;
    assert_has(scene.fails(&format!("reach/{}", stranger.key)).await, &["has no link"]);
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn changed_link_values_reach_a_running_provider() {
    let scene = Scene::new("").await;
    let lattice = &scene.lattice;
    let put = format!("link put {} {} {CONTRACT}", scene.probe.key, scene.archive.key);
    for value in ["second", "third"] {
        lattice.ok(format!("{put} GREETING={value}")).await;
        assert_eq!(scene.tell("value/GREETING").await, value);
    }
    assert_has(lattice.fails(format!("{put} REFUSE=correct-horse")).await, &["has not accepted the link"]);
    assert_has(scene.host.process.prints("cannot serve").await, &["<link value REFUSE>"]);
    assert!(!scene.host.process.log().contains("correct-horse"));

    // The provider is still working on this one when the next comes.
    let slow = serde_json::json!({ "actor_id": scene.probe.key, "provider_id": scene.archive.key, "contract_id": CONTRACT, "values": { "DELAY_MS": "1000" } });
    lattice.request("linkdefs.put", slow).await;
    scene.host.process.prints("linking slowly").await;
    lattice.ok(format!("{put} GREETING=last")).await;
    assert_eq!(scene.tell("value/GREETING").await, "last");

    let count = || scene.host.process.log().matches("unlinking").count();
    let before = count();
    lattice.ok(format!("link del probe {CONTRACT}")).await;
    eventually("the provider to hear", async || (count() > before).then_some(())).await;
    assert_has(scene.fails("pid").await, &["has no link"]);
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn a_link_that_goes_while_the_provider_is_taking_it_does_not_stay_there() {
    let scene = Scene::new("--provider-health-interval-ms 1000").await;
    let actor = KeyKind::Module.generate().unwrap().public_key();
    let link = serde_json::json!({ "actor_id": actor, "provider_id": scene.archive.key, "contract_id": CONTRACT, "values": { "DELAY_MS": "1000" } });
    scene.lattice.request("linkdefs.put", &link).await;
    scene.host.process.prints("linking slowly").await;
    scene.lattice.request("linkdefs.del", &link).await;
    scene.host.process.prints(&format!("linked {actor}")).await;
    eventually("the link to go", async || (scene.tell("links").await == "1").then_some(())).await;
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn a_call_in_flight_finishes_when_its_provider_is_stopped_even_if_it_calls_back() {
    let scene = Scene::new("").await;
    let mut mock = MockActor::on(&scene.lattice).await;
    let mut events = Events::of(&scene.lattice).await;
    let in_flight = tokio::spawn(get(format!("{}/call/{CONTRACT}/twice/call/{}", scene.url, mock.key)));
    let release = mock.hold().await;
    scene.lattice.ok("stop provider classic --skip-wait").await;
    release.await;
    mock.hold().await.await;
    assert_eq!(in_flight.await.unwrap(), (200, "releasedreleased".to_owned()));
    events.next("provider_stopped").await;
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn a_provider_that_is_killed_exits_or_hangs_serves_again_with_its_links() {
    let scene = Scene::new("--provider-health-interval-ms 1000").await;
    scene.lattice.ok("stop provider httpserver").await;
    let mut events = Events::of(&scene.lattice).await;
    let tell = async |instruction: &str| {
        text(
            &scene.lattice.ok(format!(r#"call probe Probe.Do "call/{CONTRACT}/{instruction}""#)).await["response"],
        )
    };
    let signal = async |signal: Signal| {
        let pid = tell("pid").await;
        kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), signal).unwrap();
        pid
    };

    let child = tell("child").await;
    // Its executable is gone too, and is written again.
    scene.lattice.ok("drain all").await;
    signal(Signal::KILL).await;
    assert_has(text(&events.next("health_check_failed").await["reason"]), &["killed by signal 9"]);
    events.next("health_check_passed").await;
    assert_eq!(tell("value/GREETING").await, "first");
    assert!(is_gone(child));

    assert_has(scene.fails("exit").await, &["ended before it answered"]);
    scene.has_restarted(2).await;

    let frozen = signal(Signal::STOP).await;
    scene.lattice.provider_status(&scene.host, |status| status["state"] == "unhealthy").await;
    assert_eq!(scene.has_restarted(3).await["pid"].to_string(), tell("pid").await);
    assert!(is_gone(frozen));
    assert_has(scene.host.process.log(), &["it exited with status 7", "it hung"]);
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn each_copy_answers_for_its_own_health_and_the_others_take_its_calls() {
    let scene = Scene::new("--provider-health-interval-ms 1000").await;
    let Scene { lattice, host, archive, .. } = &scene;
    let other = lattice
        .host(&format!("--trusted-issuers {} --provider-health-interval-ms 1000", archive.account))
        .await;
    lattice.ok(format!("start provider classic.par --host-id {}", other.id)).await;
    let mut events = Events::of(lattice).await;

    scene.tell("trouble/no-database").await;
    assert_has(text(&events.next("health_check_failed").await["reason"]), &["no-database"]);
    assert_eq!(events.seen.last().unwrap().source(), host.id);
    assert_has(lattice.sees(format!("get inventory {}", host.id)).await, &["UNHEALTHY", "no-database"]);
    scene.tell("trouble").await;
    events.next("health_check_passed").await;

    // This copy cannot come back while others could replace its executable.
    let cache = lattice.path(".wash/cache/providers");
    std::fs::set_permissions(&cache, std::os::unix::fs::PermissionsExt::from_mode(0o777)).unwrap();
    scene.signal(Signal::KILL).await;
    events.next("health_check_failed").await;
    let survivor = lattice.provider_status(&other, |status| status["state"] == "healthy").await;
    assert_eq!(scene.tell("pid").await, survivor["pid"].to_string());
    assert_eq!(scene.tell("back/say/across").await, "across");
    lattice.ok(format!("stop provider classic --host-id {}", other.id)).await;
    assert_has(scene.fails("pid").await, &["takes no calls", "starting it again"]);
    assert_has(lattice.sees("get inventory").await, &["RESTARTING"]);
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn no_provider_outlives_its_host() {
    for signal in [Signal::KILL, Signal::TERM] {
        let mut scene = Scene::new("").await;
        let provider = scene.tell("pid").await;
        let child = scene.tell("child").await;
        let group = rustix::process::getpgid(Pid::from_raw(provider.parse().unwrap()))
            .unwrap()
            .as_raw_pid()
            .to_string();
        scene.host.process.signal(signal);
        scene.host.process.exit().await;
        eventually("its processes to end", async || {
            [&provider, &child, &group].iter().all(is_gone).then_some(())
        })
        .await;
        assert_eq!(scene.host.process.log().contains("leaving in good order"), signal == Signal::TERM);
    }
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn a_provider_serves_its_hosts_actors_and_is_restarted_while_nats_is_down() {
    let mut scene = Scene::new("").await;
    scene.lattice.nats.process.kill();
    scene.host.process.prints("lost the NATS server").await;
    let killed = scene.signal(Signal::KILL).await;
    scene.host.process.prints("it is healthy again").await;
    assert_ne!(scene.tell("pid").await, killed);
    assert_eq!(scene.tell("back/say/alone").await, "alone");
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn a_flood_of_output_is_cut_and_the_provider_goes_on_serving() {
    let scene = Scene::new("").await;
    scene.tell("flood").await;
    scene.host.process.prints("bytes of output beyond its lines for a second, 200").await;
    assert_eq!(scene.tell("say/afloat").await, "afloat");
    let log = scene.host.process.log();
    assert!(log.matches("flood ").count() <= 200 * (log.matches("bytes of output").count() + 2));
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn large_bodies_reach_a_classic_provider_and_come_back_through_a_jetstream_domain() {
    let (hub, [leaf, _]) = Nats::hub_and_leaves().await;
    let scene =
        Scene::on(Lattice::on(hub).await, &format!("--nats-port {} --js-domain hub", leaf.port)).await;
    for size in [899 << 10, 901 << 10, 5 << 20] {
        assert_eq!(get(format!("{}/send/{CONTRACT}/{size}", scene.url)).await, (200, "true".to_owned()));
        assert_eq!(scene.tell(&format!("send/{size}")).await, "true");
    }
}

#[tokio::test]
async fn the_example_provider_runs_from_a_registry() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    let archive = lattice.pack("clock", &program("examples/clock"), "").await;
    let image = format!("{}/clock:1", registry.address);
    lattice.ok(format!("push {image} clock.par --insecure")).await;
    let seed = lattice.new_seed("cluster").await;
    let flags = format!(
        "--trusted-issuers {} --allowed-insecure {} --cluster-seed {seed}",
        archive.account, registry.address
    );
    let host = lattice.host(&flags).await;
    let mut actor = MockActor::on(&lattice).await;
    assert_eq!(lattice.ok(format!("start provider {image}")).await["provider_id"], archive.key);
    let put = format!("link put {} clock {CONTRACT}", actor.key);
    lattice.ok(format!("{put} INTERVAL_MS=10")).await;
    actor.hold().await.await;
    host.process.prints("ticking for").await;

    let origin = espalier_protocol::Entity::actor(&actor.key);
    let target = espalier_protocol::Entity::provider(&archive.key, CONTRACT, "default");
    let deadline = std::time::Instant::now() + PATIENCE;
    let call =
        espalier_protocol::Call::new(origin.into(), target.into(), "Clock.Now", Default::default(), deadline);
    let invocation = espalier_claims::Cluster::new(KeyKind::Cluster.load(&seed).unwrap(), &[])
        .sign(&call, &host.id)
        .unwrap();
    let reply = lattice
        .connection
        .request(format!("wasmbus.rpc.default.{}.default", archive.key), invocation.encode(), deadline)
        .await;
    let now = espalier_protocol::InvocationResponse::decode(&reply.unwrap()).unwrap().into_result().unwrap();
    assert!((rmp_serde::from_slice::<u64>(&now).unwrap() / 1000).abs_diff(espalier_claims::unix_now()) < 60);
}
