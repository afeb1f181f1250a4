//! `wash spy` and `wash top`.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_spy_sees_local_and_remote_calls_and_ends_with_its_watcher() {
    let lattice = Lattice::start().await;
    let front = lattice.host("--metrics-address 127.0.0.1:0 --max-spies 2").await;
    let back = lattice.host("").await;
    let near = lattice.run(&front, "probe", "near", "-q").await;
    lattice.run(&back, "probe", "far", "-a far").await;
    let url = lattice.serve(&front, &near.key).await;
    let metrics = front.process.prints("serving metrics at ").await;
    get(format!("{url}/say/before")).await;

    let mut spies = ["spy near -n 3 -o json", "spy near --show-secrets"]
        .map(|line| Process::spawn(&mut lattice.wash(line)));
    futures::future::join_all(spies.iter().map(|spy| spy.prints("Spying on"))).await;
    assert_has(lattice.fails("spy near").await, &["--max-spies"]);
    http_client().get(format!("{url}/call/far/say/hi")).bearer_auth("hunter2").send().await.unwrap();
    lattice.fails(r#"call near Probe.Do "fail/\u001b[2J""#).await;
    assert!(spies[0].exit().await.success());
    let calls: Vec<Value> =
        spies[0].log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    let gist = |call: &Value| {
        json!([call["origin_name"], call["target_name"], call["remote"], call["error"]["kind"]])
    };
    assert_eq!(
        calls.iter().map(gist).collect::<Value>(),
        json!([
            ["near", "far", true, null],
            ["httpserver", "near", false, null],
            ["near", "near", true, "failed"]
        ])
    );
    assert_eq!((&calls[0]["request"], &calls[0]["reply"]), (&json!("say/hi"), &json!("hi")));
    assert_eq!(
        (&calls[1]["request"]["header"]["authorization"], &calls[1]["reply"]["body"]),
        (&json!("<hidden>"), &json!("hi"))
    );
    spies[1].prints("! failed").await;
    assert_has(spies[1].log(), &["httpserver -> near  HttpServer.HandleRequest  (local, ", "Bearer hunter2"]);
    assert!(!spies[1].log().contains('\x1b'));

    spies[1].kill();
    eventually("the watches to end", async || {
        get(&metrics).await.1.contains("espalier_host_spies{} 0").then_some(())
    })
    .await;
}

#[tokio::test]
async fn top_shows_calls_on_a_terminal_and_gives_it_back() {
    let lattice = Lattice::start().await;
    assert_has(lattice.fails("top").await, &["no host"]);
    let host = lattice.host("").await;
    let url = lattice.serve(&host, &lattice.run(&host, "probe", "probe", "-q").await.key).await;
    for path in ["say/a", "say/b", "panic"] {
        get(format!("{url}/{path}")).await;
    }
    let top = lattice.ok("top").await;
    assert_eq!(
        json!([top["actors"][0]["calls"], top["actors"][0]["error_kinds"], top["calls"][0]["remote"]]),
        json!([3, { "trapped": 1 }, 0])
    );

    let screen = lattice.path("screen");
    let line = format!("{} top -p {}", env!("CARGO_BIN_EXE_wash"), lattice.nats.port);
    let mut terminal = Command::new("script");
    terminal
        .args(["--quiet", "--flush", "--return", "--command", &line])
        .arg(&screen)
        .env("HOME", lattice.path(""));
    terminal.stdin(std::process::Stdio::piped()).stdout(std::process::Stdio::null());
    let mut terminal = tokio::process::Command::from(terminal).kill_on_drop(true).spawn().unwrap();
    let mut keyboard = terminal.stdin.take().unwrap();
    for (words, key) in [("INSTANCES", b"c"), ("LATEST ERROR", b"q")] {
        eventually(words, async || std::fs::read_to_string(&screen).ok()?.contains(words).then_some(()))
            .await;
        tokio::io::AsyncWriteExt::write_all(&mut keyboard, key).await.unwrap();
    }
    assert!(in_time(terminal.wait()).await.unwrap().success());
    assert_has(std::fs::read_to_string(&screen).unwrap(), &["httpserver  probe", "\x1b[?1049l"]);
}
