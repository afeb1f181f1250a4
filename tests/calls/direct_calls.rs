//! Calls that one host sends straight to another, under a MAC.

use std::time::Instant;

use futures::StreamExt;
use rustix::process::Signal;

use crate::support::*;

/// Has `caller` call `callee` until a call goes to `host` directly, and gives that message.
async fn direct_call(lattice: &Lattice, url: &str, host: &Host) -> async_nats::Message {
    let mut direct = lattice.subscribe(&format!("wasmbus.rpc.default.{}", host.id)).await;
    let calls = async {
        loop {
            assert_eq!(get(format!("{url}/many/20/callee")).await.0, 200);
        }
    };
    tokio::select! {
        message = in_time(direct.next()) => message.unwrap(),
        () = calls => unreachable!(),
    }
}

#[tokio::test]
async fn a_forged_or_replayed_mac_is_refused_and_errors_and_large_bodies_cross() {
    let lattice = Lattice::start().await;
    let near = lattice.host("").await;
    let far = lattice.host("").await;
    let caller = lattice.run(&near, "probe", "caller", "-q").await;
    lattice.scale(&near, &caller, 8).await;
    lattice.run(&far, "probe", "callee", "-a callee").await;
    let url = lattice.serve(&near, &caller.key).await;
    let captured = direct_call(&lattice, &url, &far).await;

    let mut forged = captured.payload.to_vec();
    let place = forged.windows(4).position(|window| window == b"xxxx").unwrap();
    forged[place] = b'y';
    for (message, reason) in [
        (captured.payload.to_vec(), "a replay"),
        (forged, "its MAC is wrong"),
        (b"noise".to_vec(), "its MAC is wrong"),
    ] {
        let reply = lattice
            .connection
            .request(captured.subject.to_string(), message.into(), Instant::now() + PATIENCE)
            .await;
        assert_has(String::from_utf8_lossy(&reply.unwrap()), &[reason]);
    }

    // Of calls that are made together, only the first is signed.
    let together = |path: &'static str| {
        futures::future::join_all([(); 4].map(|()| get(format!("{url}/call/callee/{path}"))))
    };
    assert!(together("repeat/1500000").await.iter().all(|(_, body)| body.len() == 1_500_000));
    assert!(
        together("unknown").await.iter().all(|(status, body)| *status == 500 && body.contains("trapped"))
    );
}

#[tokio::test]
async fn no_call_fails_as_its_target_leaves_one_host_after_another() {
    let lattice = Lattice::start().await;
    let near = lattice.host("").await;
    let mut far = [lattice.host("").await, lattice.host("").await, lattice.host("").await];
    let caller = lattice.run(&near, "probe", "caller", "-q").await;
    let callee = lattice.sign("probe", "callee", "-a callee").await;
    lattice.scale(&near, &caller, 4).await;
    for host in &far {
        lattice.scale(host, &callee, 2).await;
    }
    let url = lattice.serve(&near, &caller.key).await;
    for host in &far {
        direct_call(&lattice, &url, host).await;
    }
    let load = async {
        loop {
            assert_eq!(get(format!("{url}/many/20/callee")).await.0, 200);
        }
    };
    let changes = async {
        lattice.scale(&far[0], &callee, 0).await;
        far[1].process.signal(Signal::TERM);
        far[1].process.exit().await;
        direct_call(&lattice, &url, &far[2]).await;
    };
    tokio::select! {
        () = load => {}
        () = changes => {}
    }
}

#[tokio::test]
async fn a_classic_peer_among_the_copies_gets_signed_calls_and_its_share() {
    let lattice = Lattice::start().await;
    let near = lattice.host("").await;
    let far = lattice.host("").await;
    let caller = lattice.run(&near, "probe", "caller", "-q").await;
    let callee = lattice.run(&far, "probe", "callee", "-a callee").await;
    let url = lattice.serve(&near, &caller.key).await;
    let subject = format!("wasmbus.rpc.default.{}", callee.key);
    direct_call(&lattice, &url, &far).await;

    let nats = lattice.connection.nats();
    let mut calls = nats.queue_subscribe(subject.clone(), subject).await.unwrap();
    let mut answered = 0;
    let classic = async {
        while let Some(call) = calls.next().await {
            let id = espalier_protocol::Invocation::decode(&call.payload).unwrap().id;
            let response = espalier_protocol::InvocationResponse::new(
                id,
                Ok(espalier_contracts::encode("classic").unwrap().into()),
            );
            nats.publish(call.reply.unwrap(), response.encode()).await.unwrap();
            answered += 1;
        }
    };
    let load = async {
        eventually("the classic peer to answer", async || {
            (get(format!("{url}/call/callee/say")).await.1 == "classic").then_some(())
        })
        .await;
        assert_eq!(get(format!("{url}/many/200/callee")).await.0, 200);
    };
    tokio::select! {
        () = classic => {}
        () = load => {}
    }
    assert!(answered > 50, "{answered}");
}

#[tokio::test]
async fn a_call_to_a_full_actor_goes_to_a_host_with_room() {
    let lattice = Lattice::start().await;
    let near = lattice.host("").await;
    let far = lattice.host("").await;
    lattice.ok(format!("start provider builtin://httpserver --host-id {}", near.id)).await;
    for (kind, stuck, said) in [("probe", "spin", "spinning"), ("component", "sleep", "asleep")] {
        let actor = lattice.run(&near, kind, kind, "-q").await;
        lattice.scale(&far, &actor, 1).await;
        let url = lattice.link(&actor.key).await;
        let _stuck = tokio::spawn(http_client().get(format!("{url}/{stuck}")).send());
        near.process.prints(said).await;
        // The calls that come before this host knows of the other wait here.
        let spilt = async || {
            tokio::time::timeout(std::time::Duration::from_millis(500), get(format!("{url}/count")))
                .await
                .ok()
        };
        assert_eq!(eventually("a call to spill over", spilt).await, (200, "1".to_owned()));
    }
}

#[tokio::test]
async fn an_upload_that_another_host_turns_down_arrives_whole() {
    let lattice = Lattice::start().await;
    let near = lattice.host("").await;
    let far = lattice.host("").await;
    let actor = lattice.run(&near, "component", "component", "-q").await;
    lattice.scale(&far, &actor, 1).await;
    lattice.serve(&near, &actor.key).await;
    lattice.ok(format!("start provider builtin://httpserver --host-id {}", far.id)).await;
    // Each host spills to the other, and often finds it full.
    let urls = lattice.urls(&actor.key, 2).await;
    let uploads = urls.iter().cycle().take(4).map(async |url| {
        for _ in 0..40 {
            assert_eq!(post(format!("{url}/size"), noise(300_000)).await, (200, "300000".to_owned()));
        }
    });
    futures::future::join_all(uploads).await;
}
