//! Hosts and lattices that have much, and machines that have little.

use std::process::Command;

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn replies_and_reports_that_no_message_can_hold_reach_wash_and_the_scheduler() {
    const LINKS: usize = 200;
    let lattice = Lattice::on(Nats::start("jetstream { store_dir: data }\nmax_payload: 16384").await).await;
    let host = lattice.host("").await;
    let port = free_port();
    let actor = lattice.run(&host, "probe", "probe", "-q").await;
    lattice.ok("start provider builtin://httpserver").await;
    for number in 0..LINKS {
        let key = match number {
            7 => actor.key.clone(),
            _ => espalier_claims::KeyKind::Module.generate().unwrap().public_key(),
        };
        let link = json!({
            "actor_id": key, "provider_id": HTTPSERVER, "contract_id": "wasmcloud:httpserver",
            "values": { "PORT": port.to_string(), "PATH": if number == 7 { "/say".into() } else { format!("/{number}") } },
        });
        assert_eq!(lattice.request("linkdefs.put", link).await["accepted"], true);
    }
    let links = lattice.ok("get links").await["links"].take();
    let served = links.as_array().unwrap().iter().filter(|link| link["status"][0]["ready"] == true);
    assert_eq!(served.count(), LINKS);
    assert_eq!(get(format!("http://127.0.0.1:{port}/say/hi")).await.1, "hi");
    assert!(text(&lattice.request("get.links", "").await["error"]).contains("raise its max_payload"));

    let image = version(&lattice, 3, "").await;
    let site = json!({ "PORT": port });
    let manifest = oam("late", &image, json!({ "instances": 1 }), site).to_string();
    let ask = async |operation: &str, body: String| {
        let subject = format!("wadm.api.default.model.{operation}");
        lattice.connection.request(subject, body.into(), std::time::Instant::now() + PATIENCE).await.unwrap()
    };
    ask("put", manifest).await;
    ask("deploy.late", "{}".to_owned()).await;
    lattice.app_is("late", "deployed", |_| true).await;
    assert_eq!(get(format!("http://127.0.0.1:{port}/version")).await.1, "version-0003");
}

#[tokio::test]
async fn actors_with_the_same_code_share_one_compiled_copy_that_outlives_its_file() {
    let lattice = Lattice::start().await;
    lattice.compile_anew();
    let host = lattice.host("").await;
    for name in ["one", "two", "three"] {
        lattice.run(&host, "probe", name, "").await;
    }
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", host.process.id())).unwrap();
    assert_eq!(maps.lines().filter(|line| line.contains("r-xp") && line.ends_with(".code")).count(), 1);
    lattice.ok("drain lib").await;
    assert_eq!(lattice.ok(r#"call two Probe.Do "count""#).await["response"], "1");
}

#[tokio::test]
async fn a_host_without_the_address_space_for_a_pool_says_so_and_serves() {
    let lattice = Lattice::start().await;
    let wash = lattice.wash("host --allow-file-load");
    let mut limited = Command::new("sh");
    limited
        .args(["-c", r#"ulimit -v 16000000 && exec "$@""#, "sh"])
        .arg(wash.get_program())
        .args(wash.get_args());
    limited.env_clear().envs(wash.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let host = Host::start(limited).await;
    assert!(host.process.log().contains("the instance pool cannot be reserved"));
    lattice.ok("start provider builtin://httpserver").await;
    for kind in ["probe", "component"] {
        let url = lattice.link(&lattice.run(&host, kind, kind, "-q").await.key).await;
        assert_eq!([get(format!("{url}/count")).await.1, get(format!("{url}/count")).await.1], ["1", "1"]);
    }
}
