//! Truncated, oversized, deeply nested and random bytes, on every subject and port that a host listens on.

use std::time::Instant;

use espalier_protocol::Verb;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

fn garbage() -> [Vec<u8>; 7] {
    [
        br#"{"actor_ref": "a", "values": {"a": "#.to_vec(),
        b"\x88\xa6origin\x83\xdb\xff\xff\xff\xff".to_vec(),
        [br#"{"a":""#, &[b'x'; 1_000_000][..]].concat(),
        br#"{"a":"#.repeat(150_000),
        b"[".repeat(900_000),
        b"\x81\xa1a".repeat(300_000),
        noise(4096)[1..].to_vec(),
    ]
}

async fn reply(lattice: &Lattice, subject: &str, body: Vec<u8>) -> Vec<u8> {
    let reply = lattice.connection.request(subject.to_owned(), body.into(), Instant::now() + PATIENCE).await;
    reply.unwrap_or_else(|error| panic!("{subject}: {error}")).into()
}

#[tokio::test]
async fn each_subject_refuses_with_a_reason() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--policy-topic policy --policy-changes-topic changes").await;
    let id = &host.id;
    let wide = "auction.actor auction.provider linkdefs.put linkdefs.del linkdefs.what registries.put espalier.links.status \
                espalier.claims.forget espalier.shape espalier.values.put espalier.values.get espalier.values.del espalier.survey \
                config.put.nobody.key get.config.nobody";
    let commands = Verb::ALL
        .iter()
        .map(|verb| verb.as_str())
        .chain(["what", "a.b.c"])
        .map(|verb| format!("cmd.{id}.{verb}"));
    let own = ["get.{}.logs", "get.{}.prepare", "get.{}.what", "labels.{}.put", "labels.{}.del"]
        .map(|tail| tail.replace("{}", id));
    let control = wide
        .split(' ')
        .map(str::to_owned)
        .chain(commands)
        .chain(own)
        .map(|tail| format!("wasmbus.ctl.default.{tail}"));
    let scheduler = ["put", "get.a", "versions.a", "del.a", "deploy.a", "undeploy.a", "status.a", "what"];
    let peers = [
        format!("wasmbus.rpc.default.{id}.hello"),
        "wasmbus.rpc.default.room".to_owned(),
        "changes".to_owned(),
    ];
    for subject in control.chain(scheduler.map(|tail| format!("wadm.api.default.model.{tail}"))).chain(peers)
    {
        for body in garbage() {
            let reply: Value = serde_json::from_slice(&reply(&lattice, &subject, body).await).unwrap();
            let reason = if reply["result"] == "error" { &reply["message"] } else { &reply["error"] };
            assert!(
                reason.as_str().is_some_and(|reason| (10..10_000).contains(&reason.len())),
                "{subject}: {reply:.200}"
            );
        }
    }
    // These have no use for a body.
    for tail in
        ["ping.hosts", "get.links", "get.claims", &format!("get.{id}.inv"), &format!("get.{id}.checkup")]
    {
        for body in garbage() {
            let reply = reply(&lattice, &format!("wasmbus.ctl.default.{tail}"), body).await;
            assert!(serde_json::from_slice::<Value>(&reply).unwrap().get("error").is_none());
        }
    }
    assert!(!host.process.log().contains("panicked"));
}

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn calls_and_ports_refuse_with_a_reason() {
    let lattice = Lattice::start().await;
    let archive = lattice.pack("classic", &program("classic-provider"), "").await;
    let host = lattice.host(&format!("--trusted-issuers {} --max-idle-ms 2000", archive.account)).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let url = lattice.serve(&host, &probe.key).await;
    lattice.ok("start provider classic.par").await;
    for target in [
        probe.key.clone(),
        format!("{HTTPSERVER}.default"),
        format!("{}.default", archive.key),
        host.id.clone(),
    ] {
        for body in garbage() {
            let reply = reply(&lattice, &format!("wasmbus.rpc.default.{target}"), body).await;
            // A direct call has a byte for the refusal of an unknown key.
            assert!(reply == b"s" || String::from_utf8_lossy(&reply).contains(" is "), "{target}: {reply:?}");
        }
    }

    let ports = host.process.ports();
    assert_eq!(ports.len(), 2, "the HTTP server and the provider's NATS");
    for (port, body) in ports.into_iter().flat_map(|port| garbage().map(|body| (port, body))) {
        let mut stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        let mut reply = Vec::new();
        let is_short = body.len() < 1000;
        let _ = stream.write_all(&[&body[..], b"\r\n\r\n"].concat()).await;
        // With bytes left unread, the connection may be reset before the reason arrives.
        let _ = in_time(stream.read_to_end(&mut reply)).await;
        let reply = String::from_utf8_lossy(&reply);
        assert!(!is_short || reply.contains("400 Bad Request") || reply.contains("-ERR"), "{reply}");
    }
    assert_eq!(get(format!("{url}/say/alive")).await.1, "alive");
    assert!(!host.process.log().contains("panicked"));
}
