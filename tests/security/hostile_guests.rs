//! Guests that misbehave, on a host that goes on serving. The runtime's own tests have more kinds.

use crate::support::*;

#[tokio::test]
async fn each_fault_is_named_and_the_host_goes_on() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-q -a probe").await;
    let url = lattice.serve(&host, &probe.key).await;
    let cases = [
        ("hoard/3072", ["an instance may have 256.0 MiB", "--max-memory"]),
        ("explode", ["trapped", "unreachable"]),
        ("recurse/probe", ["call depth limit of 32", "--max-call-depth"]),
        ("point", ["trapped", "bad pointer"]),
    ];
    for (instruction, parts) in cases {
        let (status, body) = get(format!("{url}/{instruction}")).await;
        assert_has(&body, &parts);
        assert_eq!(status, 500);
        assert_eq!(get(format!("{url}/hoard/200")).await, (200, "200".into()));
    }
    assert_has(host.process.prints("ERROR guest: uncaught: ").await, &["told to explode"]);
}

#[tokio::test]
async fn each_limit_has_a_flag() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--call-timeout-ms 1500 --max-memory 16MiB --max-call-depth 3").await;
    let probe = lattice.run(&host, "probe", "probe", "-q -a probe").await;
    let url = lattice.serve(&host, &probe.key).await;
    assert_has(get(format!("{url}/hoard/20")).await.1, &["an instance may have 16.0 MiB"]);
    assert_eq!(get(format!("{url}/call/probe/call/probe/say/third")).await, (200, "third".into()));
    assert_has(get(format!("{url}/call/probe/call/probe/call/probe/say")).await.1, &["limit of 3"]);
    let (status, body) = get(format!("{url}/spin")).await;
    assert_has(body, &["timed out", "--call-timeout-ms"]);
    assert_eq!(status, 504);
}

#[tokio::test]
async fn depth_is_counted_across_hosts() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("--max-call-depth 4").await, lattice.host("--max-call-depth 4").await];
    lattice.run(&hosts[0], "probe", "ping", "-a ping").await;
    lattice.run(&hosts[1], "probe", "pong", "-a pong").await;
    let chain = "call/pong/call/ping/call/pong";
    assert_eq!(lattice.ok(format!(r#"call ping Probe.Do "{chain}/say/fourth""#)).await["response"], "fourth");
    assert_has(
        lattice.fails(format!(r#"call ping Probe.Do "{chain}/call/ping/say""#)).await,
        &["call depth limit of 4"],
    );
}

/// How quickly is for `cargo xtask bench` to say. Here the spinning would outlast the test.
#[tokio::test]
async fn another_actor_answers_while_sixteen_calls_spin() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--call-timeout-ms 600000").await;
    let probe = lattice.sign("probe", "probe", "-q").await;
    let hello = lattice.run(&host, "hello", "hello", "-q").await;
    lattice.scale(&host, &probe, 16).await;
    let spinner = lattice.serve(&host, &probe.key).await;
    let bystander = lattice.link(&hello.key).await;
    let spinning = [(); 16].map(|()| tokio::spawn(http_client().get(format!("{spinner}/spin")).send()));
    eventually("all to spin", async || (host.process.log().matches("spinning").count() == 16).then_some(()))
        .await;

    assert_eq!(get(bystander).await, (200, "Hello from Espalier!\n".into()));
    assert_eq!(lattice.request("ping.hosts", "").await["id"], host.id);
    assert!(spinning.iter().all(|call| !call.is_finished()));
}

#[tokio::test]
async fn a_guests_words_reach_the_log_as_text_and_never_an_http_client() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let (status, body) =
        get(format!("{}/fail/internal-detail", lattice.serve(&host, &probe.key).await)).await;
    assert_eq!((status, body.contains("internal-detail")), (500, false));
    host.process.prints("internal-detail").await;

    lattice.ok(r#"call probe Probe.Do "log/one\nERROR\u001b[2Jtwo""#).await;
    host.process.prints(r"one\nERROR\u{1b}[2Jtwo").await;
}
