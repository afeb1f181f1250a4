//! WASI programs on the lattice, as jobs and services.

use serde_json::{Value, json};

use crate::support::*;

/// A program that ends as `code` has it end.
fn program(code: &str) -> String {
    format!(
        r#"(module (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
        (memory (export "memory") 1) (func (export "_start") {code}))"#
    )
}

async fn state(lattice: &Lattice, host: &Host, wanted: impl Fn(&Value) -> bool) -> Value {
    let find = async || {
        lattice.inventory(host).await["programs"].as_array()?.iter().find(|program| wanted(program)).cloned()
    };
    eventually("the program's state", find).await
}

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn the_ticker_runs_as_a_job_and_as_a_service_in_either_preview() {
    let lattice = Lattice::start().await;
    let (_other, host) = tokio::join!(lattice.host(""), lattice.host(""));
    lattice.sign("ticker", "ticker", "").await;
    let project = "language = 'other'\n[component]\nwasm_target = 'wasm32-wasip2'\nbuild_command = 'true'\nbuild_artifact = '../ticker.wasm'";
    lattice.write("second/wasmcloud.toml", project);
    lattice.ok("build second").await;
    assert!(
        lattice.ok("inspect second/build/second_s.wasm").await["exports"][0]
            .as_str()
            .unwrap()
            .starts_with("wasi:cli/run")
    );

    for (name, file, status) in [("ticker", "ticker_s.wasm", 7), ("second", "second/build/second_s.wasm", 1)]
    {
        let on = format!("{file} --host-id {}", host.id);
        let job = User::output(
            lattice.wash(&format!("start job {on} --wait --env WORD=tock -- -count 3 -every 10ms -status 7")),
        )
        .await;
        assert_eq!(
            (job.status.code(), String::from_utf8_lossy(&job.stdout)),
            (Some(status), "tock 1\ntock 2\ntock 3\n".into())
        );
        assert_has(String::from_utf8_lossy(&job.stderr), &[&format!("{name} is done"), "kept time: true"]);
        assert_eq!(lattice.sees(format!("logs {name} --tail 2")).await, "tock 3\n");
        assert_has(lattice.sees("get inventory").await, &[&format!("exited with status {status}")]);

        // It gets no files, and its name is free again.
        let job = User::output(lattice.wash(&format!("start job {on} --wait -- -from /etc/hostname"))).await;
        assert_eq!((job.status.code(), job.stdout.len()), (Some(1), 0));

        lattice.sees(format!("start service {on} -- -every 20ms")).await;
        let mut follower = Process::spawn(&mut lattice.wash(&format!("logs -f {name}")));
        follower.prints("tick 30").await;
        assert_has(lattice.fails(format!("start service {on}")).await, &["is running", "--name"]);
        lattice.ok(format!("stop service {name}")).await;
        assert!(follower.exit().await.success());
    }
    assert_eq!(lattice.inventory(&host).await["programs"], json!([]));
}

#[tokio::test]
async fn a_program_is_started_again_as_its_kind_says() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    for (name, code) in [("good", ""), ("bad", "(call $exit (i32.const 3))"), ("trap", "unreachable")] {
        lattice.sign_text(&program(code), name).await;
    }
    let cases = [
        ("job good_s.wasm --retry", 0, false),
        ("job trap_s.wasm", 134, false),
        ("job bad_s.wasm --retry", 3, true),
        ("service good_s.wasm", 0, true),
    ];
    for (number, (command, status, restarts)) in cases.into_iter().enumerate() {
        lattice.ok(format!("start {command} --name p{number}")).await;
        let is_settled = |program: &Value| {
            if restarts { program["restarts"].as_u64() >= Some(3) } else { program["state"] == "exited" }
        };
        let program =
            state(&lattice, &host, |program| program["name"] == format!("p{number}") && is_settled(program))
                .await;
        assert_eq!(program["exit_status"], status);
    }
    assert_eq!(events.next("program_started").await["name"], "p0");
    assert_eq!(events.next("program_exited").await["exit_status"], 0);
    assert_has(text(&events.next("program_exited").await["error"]), &["unreachable"]);
    lattice.logs("p1", &["error: ", "unreachable"]).await;
}

#[tokio::test]
async fn a_program_that_spins_has_no_deadline_and_still_stops() {
    let lattice = Lattice::start().await;
    let mut host = lattice.host("--call-timeout-ms 1").await;
    lattice.sign_text(&program("(loop (br 0))"), "spin").await;
    for name in ["a", "b", "c"] {
        lattice.ok(format!("start job spin_s.wasm --name {name}")).await;
    }
    assert_has(lattice.fails("claims forget spin").await, &["is running"]);
    state(&lattice, &host, |program| program["name"] == "a" && program["state"] == "running").await;
    lattice.ok("stop job a").await;
    lattice.ok(format!("stop host {}", host.id)).await;
    assert!(host.process.exit().await.success());
}

#[tokio::test]
async fn what_cannot_run_as_a_program_is_refused() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.sign("greeter", "greeter", "").await;
    lattice.sign_text(&program(""), "good").await;
    assert_has(lattice.fails("start job greeter_s.wasm").await, &["not a program", "wash start actor"]);
    assert_has(lattice.fails("start job good.wasm").await, &["not signed"]);
    assert_has(lattice.fails("start job good_s.wasm --name a/b").await, &["a program's name"]);
    assert_has(
        lattice.fails(format!("stop job none --host-id {}", host.id)).await,
        &["no program is called"],
    );
    assert_has(lattice.fails("logs none").await, &["no actor is called"]);
}
