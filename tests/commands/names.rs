//! A name with dots, wildcards, spaces, newlines or escape codes stays text, wherever it is given.

mod spellings;

use serde_json::json;

use crate::support::*;

const NAME: &str = "a.> *\r\nFORGED\u{1b}[2J/../b";

fn is_harmless(text: &str) -> bool {
    !text.contains(['\u{1b}', '\r']) && !text.contains("\nFORGED")
}

#[tokio::test]
async fn it_changes_no_subject_path_log_line_or_terminal() {
    let lattice = Lattice::start().await;
    let mut host = lattice.host("--log-level trace").await;
    let everything = lattice.subscribe("wasmbus.ctl.>").await;
    lattice.write("probe.wasm", guest("probe"));
    lattice.write("app.yaml", oam(NAME, NAME, json!({ "instances": 1 }), json!({ NAME: NAME })).to_string());
    let works = [
        "claims sign probe.wasm -q -n @ -t @ -v @ -c @",
        "start actor probe_s.wasm",
        "start provider httpserver",
        "label # @=@",
        "new @",
    ];
    let is_refused = [
        "get hosts -x @",
        "get hosts --ctl-inbox @",
        "get inventory @",
        "start provider httpserver -l @",
        "start actor @",
        "link put probe httpserver a:b -l @",
        "link put probe httpserver @",
        "config put @ a=b",
        "secrets get @",
        "app status @",
        "app put app.yaml",
        "ctx new @",
        "keys get @",
        "call @ A.B",
        "inspect @",
    ];
    let views =
        ["inspect probe_s.wasm", "get hosts", "get inventory", "get claims", "get links", "logs @", "doctor"];
    for line in works.into_iter().chain(is_refused).chain(views) {
        let mut wash = lattice.wash("");
        wash.args(line.split(' ').map(|word| word.replace('#', &host.id).replace('@', NAME)));
        let output = User::output(wash).await;
        assert_eq!(output.status.success(), !is_refused.contains(&line), "{line}: {output:?}");
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(is_harmless(&printed), "{line}: {printed:?}");
    }
    for (tail, body) in [
        ("scale", json!({ "actor_ref": NAME, "count": 1 })),
        ("lp", json!({ "provider_ref": NAME, "link_name": "a" })),
    ] {
        lattice.request(&format!("cmd.{}.{tail}", host.id), body).await;
    }
    lattice.ok(format!("stop host {}", host.id)).await;
    host.process.exit().await;
    assert!(is_harmless(&host.process.log()) && host.process.log().contains("FORGED"));
    assert!(lattice.heard(everything).await.iter().all(|message| !message.subject.contains(['>', '*', '/'])));
    assert!(!lattice.path(".wash/b.json").exists());
}
