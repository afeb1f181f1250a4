//! `--metrics-address`, with a real Prometheus.

use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

async fn metrics_url(process: &Process) -> String {
    process.prints("serving metrics at ").await.replace("/metrics", "")
}

/// The value of the first sample in `page` whose line has all of `parts`.
fn sample(page: &str, parts: &[&str]) -> Option<f64> {
    let line =
        page.lines().find(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
    line?.rsplit(' ').next()?.parse().ok()
}

fn promtool(arguments: &str, input: &Path) {
    let mut command = Command::new(tool("promtool"));
    command.args(arguments.split(' ')).current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy"));
    let output = command.stdin(std::fs::File::open(input).unwrap()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

#[tokio::test]
async fn prometheus_counts_the_calls_that_were_made() {
    let lattice = Lattice::start().await;
    let front = lattice.host("--metrics-address 127.0.0.1:0").await;
    let back = lattice.host("--metrics-address 127.0.0.1:0").await;
    let near = lattice.run(&front, "probe", "near", r#"-q -k -n a"}\b"#).await;
    let far = lattice.run(&back, "probe", "far", "-a far").await;
    lattice.provide(&front, "keyvalue", &near, "").await;
    let url = lattice.serve(&front, &near.key).await;
    for (path, times) in [
        ("say/hi", 7),
        ("increment/a", 5),
        ("call/far/say/hi", 3),
        ("fail/hunter2", 2),
        ("panic", 1),
        ("call/nobody/x", 1),
    ] {
        for _ in 0..times {
            get(format!("{url}/{path}")).await;
        }
    }

    let pages = [metrics_url(&front.process).await, metrics_url(&back.process).await];
    let targets = pages.clone().map(|url| url.replace("http://", ""));
    let job = json!({ "job_name": "espalier", "scrape_interval": "1s", "static_configs": [{ "targets": targets }] });
    lattice.write("prometheus.yml", json!({ "scrape_configs": [job] }).to_string());
    let address = format!("127.0.0.1:{}", free_port());
    let mut server = Command::new(tool("prometheus"));
    server.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address",
        &address,
    ]);
    let server = Process::spawn(server.current_dir(lattice.path("")));
    server.prints("ready to receive web requests").await;
    let ask = async |query: &str| {
        let url = url::Url::parse_with_params(&format!("http://{address}/api/v1/query"), [("query", query)])
            .unwrap();
        let answer: Value = serde_json::from_str(&get(url).await.1).unwrap();
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        answer["data"]["result"][0]["value"][1].as_str().map(|value| value.parse::<f64>().unwrap())
    };
    eventually("both scrapes", async || ask("sum(up)").await.filter(|up| *up == 2.0)).await;
    let near = &near.key;
    let far = &far.key;
    let expected = [
        (format!(r#"espalier_actor_calls_total{{actor="{near}", name="a\"}}\\b", place="local"}}"#), 19),
        (format!(r#"espalier_actor_call_duration_seconds_count{{actor="{near}"}}"#), 19),
        (format!(r#"espalier_actor_calls_total{{actor="{far}", place="remote"}}"#), 3),
        (r#"espalier_actor_errors_total{kind="failed"}"#.to_owned(), 2),
        (r#"espalier_actor_errors_total{kind="trapped"}"#.to_owned(), 1),
        (r#"espalier_actor_failed_calls_total"#.to_owned(), 4),
        (r#"espalier_provider_calls_total{contract="wasmcloud:keyvalue"}"#.to_owned(), 5),
        (format!(r#"espalier_sent_calls_total{{from="{HTTPSERVER}"}}"#), 19),
        (format!(r#"espalier_sent_calls_total{{to="{far}", place="remote"}}"#), 3),
        (r#"espalier_sent_errors_total{to="", kind="no_such_alias"}"#.to_owned(), 1),
        ("espalier_actor_instances + espalier_actor_memory_bytes".to_owned(), 0),
        ("espalier_actor_largest_instance_bytes > bool 65535".to_owned(), 2),
        ("espalier_nats_up".to_owned(), 4),
    ];
    for (series, count) in expected {
        assert_eq!(ask(&format!("sum({series})")).await, Some(count.into()), "{series}");
    }

    let page = get(format!("{}/metrics", pages[0])).await.1;
    promtool("check metrics", &lattice.write("page", &page));
    promtool("check config prometheus.yml", Path::new("/dev/null"));
    let board = include_str!("../../deploy/grafana.json");
    for name in board
        .split("espalier_")
        .skip(1)
        .chain(include_str!("../../deploy/alerts.yml").split("espalier_").skip(1))
    {
        let name: String = name.chars().take_while(|c| c.is_ascii_lowercase() || *c == '_').collect();
        // Only the holder of an event-sourced role has these, and the tests of the bank look for them.
        if !name.starts_with("es_") {
            assert_has(&page, &[&format!("# TYPE espalier_{} ", name.trim_end_matches("_bucket"))]);
        }
    }
    for panel in serde_json::from_str::<Value>(board).unwrap()["panels"].as_array().unwrap() {
        for target in panel["targets"].as_array().unwrap() {
            ask(&text(&target["expr"])
                .replace("$__rate_interval", "1m")
                .replace("$instance", ".*")
                .replace("$actor", ".*"))
            .await;
        }
    }
}

#[tokio::test]
async fn waiting_calls_and_running_instances_show_and_labels_are_bounded() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--metrics-address 127.0.0.1:0 --max-edges 1 --max-listed-actors 2").await;
    let page = metrics_url(&host.process).await + "/metrics";
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let other = lattice.run(&host, "probe", "other", "-a other").await;
    let url = lattice.serve(&host, &probe.key).await;
    get(format!("{url}/call/other/say/hi")).await;
    let _calls = [(); 2].map(|()| tokio::spawn(get(format!("{url}/spin"))));
    let has_line = |page: &String| {
        sample(page, &["queued_calls", &probe.key]) == Some(1.0)
            && sample(page, &["actor_memory", &probe.key]) > Some(0.0)
    };
    let busy = eventually("a line", async || Some(get(&page).await.1).filter(has_line)).await;
    assert_eq!(
        [&probe, &other].map(|actor| sample(&busy, &["actor_instances", &actor.key])),
        [Some(1.0), Some(0.0)]
    );
    assert_eq!(
        (sample(&busy, &["unlisted_calls"]), busy.matches("\nespalier_sent_calls").count()),
        (Some(1.0), 2)
    );
    lattice.run(&host, "greeter", "third", "").await;
    let full = get(&page).await.1;
    assert_eq!(
        (sample(&full, &["unlisted_actors"]), full.matches("\nespalier_actor_instances").count()),
        (Some(1.0), 2)
    );
}

#[tokio::test]
async fn a_host_is_alive_before_it_is_ready_and_says_when_nats_is_down() {
    let mut lattice = Lattice::start().await;
    lattice.nats.process.kill();
    let process = Process::spawn(&mut lattice.wash("host --metrics-address 127.0.0.1:0"));
    let url = metrics_url(&process).await;
    let statuses = async || {
        let paths = ["livez", "readyz", "readyz?nats"].map(|path| get(format!("{url}/{path}")));
        let up = sample(&get(format!("{url}/metrics")).await.1, &["nats_up"]).unwrap();
        (futures::future::join_all(paths).await.into_iter().map(|(status, _)| status).collect::<Vec<_>>(), up)
    };
    assert_eq!(statuses().await, (vec![200, 503, 503], 0.0));
    let taken = lattice.fails(format!("host --metrics-address {}", url.replace("http://", ""))).await;
    assert_has(taken, &["cannot serve metrics", "--metrics-address"]);

    lattice.nats.restart().await;
    let mut host = Host::ready(process).await;
    let mut idle = Vec::new();
    for _ in 0..100 {
        idle.push(tokio::net::TcpStream::connect(url.replace("http://", "")).await.unwrap());
    }
    assert_eq!(statuses().await, (vec![200, 200, 200], 1.0));
    assert_eq!((get(format!("{url}/other")).await.0, post(format!("{url}/metrics"), "").await.0), (404, 405));
    lattice.nats.process.kill();
    eventually("the outage to show", async || (statuses().await == (vec![200, 200, 503], 0.0)).then_some(()))
        .await;
    host.process.signal(Signal::TERM);
    assert!(host.process.exit().await.success());
}
