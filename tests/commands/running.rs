//! `wash run`, beside `wasmtime run`.

use std::process::{Command, Stdio};

use crate::support::*;

/// The status and both outputs of `command`, which gets `input.txt` as its input.
async fn outcome(user: &User, mut command: Command) -> (Option<i32>, String, String) {
    command
        .stdin(std::fs::File::open(user.write("input.txt", "piped")).unwrap())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let output =
        in_time(tokio::process::Command::from(command).spawn().unwrap().wait_with_output()).await.unwrap();
    (
        output.status.code(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

fn wasmtime(user: &User, line: &str) -> Command {
    let mut command = Command::new(tool("wasmtime"));
    command
        .env_clear()
        .env("HOME", user.path(""))
        .env("USER", "tester")
        .current_dir(user.path(""))
        .args(line.split(' '));
    command
}

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn a_program_has_the_same_output_and_status_as_under_wasmtime() {
    let user = User::new();
    user.write("bin/one.wasm", guest("ticker"));
    user.write("two/wasmcloud.toml", "language = 'x'\n[component]\nwasm_target = 'wasm32-wasip2'\nbuild_command = 'true'\nbuild_artifact = '../bin/one.wasm'");
    user.ok("build two").await;
    let from_there = format!("-count 1 -every 0 -from {}", user.write("data/word", "filed").display());
    let same_path = format!("--dir {} ", user.path("data").display());
    let cases = [
        ("", "-count 2 -every 30ms", "tick 2"),
        ("--env WORD=a=b --env USER --env UNSET ", "-count 1 -every 0 -status 3", "a=b 1"),
        ("--env WORD=first --env WORD=second ", "-count 1 -every 0", " 1"),
        ("--argv0 other ", "-count 1 -every 0 -from -", "piped 1"),
        ("--dir data::/in ", "-count 1 -every 0 -from /in/word -to /in/out", "filed 1"),
        (&same_path, &from_there, "filed 1"),
        ("--dir data::/in ", "-from /in/../input.txt", ""),
        ("", "-from data/word", ""),
        ("", "--help -o json", ""),
    ];
    for (file, (flags, arguments, printed)) in
        ["bin/one.wasm", "two/build/two_s.wasm"].iter().flat_map(|file| cases.map(|case| (file, case)))
    {
        let line = format!("run {flags}{file} {arguments}");
        let ours = outcome(&user, user.wash(&line)).await;
        if arguments.contains("-to") {
            assert_eq!(std::fs::read_to_string(user.path("data/out")).unwrap(), ours.1);
        }
        assert_eq!(ours, outcome(&user, wasmtime(&user, &line)).await, "{line}");
        assert_has(ours.1, &[printed]);
    }
}

#[tokio::test]
async fn an_export_is_invoked_as_under_wasmtime() {
    let user = User::new();
    user.write("pricing.wasm", guest("pricing"));
    let math = r#"(module (global $base (mut i64) (i64.const 0)) (func (export "_initialize") (global.set $base (i64.const 100)))
        (func (export "add") (param i32 f64) (result i32 f64 i64) (i32.add (local.get 0) (i32.const 1)) (local.get 1) (global.get $base))
        (func (export "trap") unreachable))"#;
    user.write("math.wat", math);
    let cases = [
        ("add math.wat -5 1.5", 0, "-4\n1.5\n100\n"),
        ("trap math.wat", 134, ""),
        ("none math.wat", 1, ""),
        ("add math.wat x 1", 1, ""),
    ];
    let quote = (r#"quote("pear",1) pricing.wasm"#, 0, "ok({item: \"pear\", total-cents: 55})\n");
    for (words, status, printed) in cases.into_iter().chain([quote]) {
        let line = format!("run --invoke {words}");
        for command in [user.wash(&line), wasmtime(&user, &line)] {
            let (code, output, errors) = outcome(&user, command).await;
            assert_eq!((code, output.as_str()), (Some(status), printed), "{line}: {errors}");
        }
    }
    assert_has(user.fails("run pricing.wasm").await, &["--invoke"]);
    assert_has(
        user.fails("run --dir absent --invoke trap math.wat").await,
        &["cannot open the directory absent"],
    );
}

#[tokio::test]
async fn a_classic_actor_is_served_from_a_registry() {
    let user = User::new();
    let registry = Registry::open().await;
    user.sign("probe", "probe", "").await;
    user.ok(format!("push {}/probe:1 probe_s.wasm --insecure", registry.address)).await;
    let mut process = Process::spawn(
        &mut user.wash(&format!("run --insecure --address 127.0.0.1:0 {}/probe:1", registry.address)),
    );
    let url = process.prints("Serving ").await;
    assert_eq!(
        (get(format!("{url}/increment/n")).await.1, get(format!("{url}/increment/n")).await.1),
        ("1".into(), "2".into())
    );
    process.signal(rustix::process::Signal::INT);
    assert!(process.exit().await.success());
}
