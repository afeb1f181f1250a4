//! Caches, shell completion, and the classic host's name.

use std::process::Command;

use crate::support::*;

#[tokio::test]
async fn drain_empties_only_the_cache_that_it_is_told_to() {
    let user = User::new();
    assert_eq!(user.ok("drain all").await["drained"], serde_json::json!([]));
    let files = [
        "cache/oci/blobs/a",
        "cache/code/a",
        "cache/providers/a/b",
        "cache/nats-server-2",
        "cache/notes",
        "keys/a.nk",
    ];
    let files = files.map(|file| user.write(&format!(".wash/{file}"), "content"));
    for (cache, left) in [("smithy", 6), ("oci", 5), ("lib", 3), ("downloads", 2), ("all", 2)] {
        user.ok(format!("drain {cache}")).await;
        assert_eq!(files.iter().rev().take_while(|file| file.exists()).count(), left, "{cache}");
    }
}

#[tokio::test]
async fn bash_completes_commands_with_the_printed_script() {
    let user = User::new();
    let script = user.write("script", user.sees("completions bash").await);
    let complete =
        r#"source "$0"; COMP_WORDS=(wash par in); COMP_CWORD=2; _wash wash in par; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        Command::new("bash").args(["-c", complete]).arg(script).output().unwrap().stdout,
        b"insert inspect\n"
    );
    assert_eq!(user.ok("completions -d . zsh").await["path"], "./_wash");
    assert!(std::fs::read_to_string(user.path("_wash")).unwrap().starts_with("#compdef wash"));
}

#[tokio::test]
async fn under_the_name_wasmcloud_it_is_a_host_that_takes_the_classic_flags() {
    let lattice = Lattice::start().await;
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_wash"), lattice.path("wasmcloud")).unwrap();
    let mut command = Command::new(lattice.path("wasmcloud"));
    command
        .env_clear()
        .env("HOME", lattice.path(""))
        .env("WASMCLOUD_LABEL_rack", "7")
        .env("WASMCLOUD_PROV_SHUTDOWN_DELAY_MS", "500");
    command.args([
        "--nats-port",
        &lattice.nats.port.to_string(),
        "--lattice-prefix",
        "old",
        "-l",
        "zone=north",
        "--rpc-timeout-ms",
        "2000",
    ]);
    let host = Host::start(command).await;
    let listed = &lattice.ok("get hosts -x old").await["hosts"][0];
    assert_eq!((text(&listed["id"]), text(&listed["labels"]["rack"])), (host.id.clone(), "7".to_owned()));
}
