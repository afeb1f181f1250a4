//! More calls than a host can serve, and actors that wait for each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use futures::future::join_all;
use tokio::task::JoinSet;

use crate::support::*;

#[tokio::test]
async fn a_line_that_stands_still_turns_calls_away_and_serves_those_that_it_took() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--max-queue-wait-ms 200").await;
    let mut mock = MockActor::on(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let url = lattice.serve(&host, &probe.key).await;
    let mut calls = JoinSet::new();
    calls.spawn(get(format!("{url}/then/{}/say/x", mock.key)));
    let release = mock.hold().await;
    let (status, reason) = eventually("a refusal", async || {
        calls.spawn(get(format!("{url}/say/x")));
        Some(calls.try_join_next()?.unwrap())
    })
    .await;
    assert_has(reason, &["overloaded", "--max-queue-wait-ms"]);
    assert_eq!(status, 503);

    release.await;
    let statuses: Vec<u16> = calls.join_all().await.into_iter().map(|(status, _)| status).collect();
    assert!(statuses.iter().filter(|status| **status == 200).count() > 16, "{statuses:?}");
    assert!(statuses.iter().all(|status| matches!(status, 200 | 503)), "{statuses:?}");
    assert_eq!(get(format!("{url}/say/x")).await.0, 200);
}

#[tokio::test]
async fn an_actor_that_floods_the_cores_is_refused_while_others_and_commands_are_served() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--max-queue-wait-ms 200").await;
    let probe = lattice.sign("probe", "probe", "-q").await;
    let hello = lattice.run(&host, "hello", "hello", "-q").await;
    lattice.scale(&host, &probe, 100_000).await;
    let flooded = lattice.serve(&host, &probe.key).await;
    let bystander = lattice.link(&hello.key).await;
    let refused = Arc::new(AtomicUsize::new(0));
    let is_over = Arc::new(AtomicBool::new(false));
    let client = http_client();
    let flood = |_| {
        let refused = refused.clone();
        let is_over = is_over.clone();
        let client = client.clone();
        let url = format!("{flooded}/work/10000");
        async move {
            while !is_over.load(Relaxed) {
                let response = client.get(&url).send().await.unwrap();
                if response.status() != 200 {
                    assert_eq!(response.status(), 503);
                    assert_has(response.text().await.unwrap(), &["cores"]);
                    refused.fetch_add(1, Relaxed);
                    return;
                }
            }
        }
    };
    let mut clients = JoinSet::new();
    eventually("refusals", async || {
        clients.extend((clients.len()..500).take(10).map(flood));
        (refused.load(Relaxed) > 20).then_some(())
    })
    .await;
    assert_eq!(get(&bystander).await.0, 200);
    lattice.scale(&host, &hello, 3).await;

    is_over.store(true, Relaxed);
    clients.join_all().await;
    let after = join_all((0..10).map(|_| get(format!("{flooded}/work/1")))).await;
    assert!(after.iter().all(|(status, _)| *status == 200), "{after:?}");
}

#[tokio::test]
async fn one_actor_cannot_take_the_last_instances() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--max-instances 32").await;
    let mut mock = MockActor::on(&lattice).await;
    let hog = lattice.sign("probe", "hog", "-q").await;
    let other = lattice.run(&host, "probe", "other", "-q").await;
    lattice.scale(&host, &hog, 100).await;
    let url = lattice.serve(&host, &hog.key).await;
    let bystander = lattice.link(&other.key).await;
    let mut calls = JoinSet::new();
    let mut releases = Vec::new();
    for _ in 0..29 {
        calls.spawn(get(format!("{url}/call/{}/say", mock.key)));
        releases.push(mock.hold().await);
    }
    assert_has(get(format!("{url}/say/x")).await.1, &["overloaded", "for other actors"]);
    assert_eq!(get(format!("{bystander}/say/x")).await, (200, "x".into()));
    join_all(releases).await;
    assert!(calls.join_all().await.iter().all(|(status, _)| *status == 200));
}

#[tokio::test]
async fn a_count_holds_while_its_actor_waits_for_one_that_has_room() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--max-queue 1 --call-timeout-ms 6000000").await;
    let mut mock = MockActor::on(&lattice).await;
    let narrow = lattice.run(&host, "probe", "narrow", "-q -a narrow").await;
    let wide = lattice.sign("probe", "wide", "-q -a wide").await;
    lattice.scale(&host, &wide, 100).await;
    let narrow = lattice.serve(&host, &narrow.key).await;
    let wide = lattice.link(&wide.key).await;
    let held = tokio::spawn(get(format!("{narrow}/call/wide/call/{}/say", mock.key)));
    let release = mock.hold().await;
    let both = [(); 2].map(|()| tokio::spawn(get(format!("{wide}/call/narrow/say/x"))));
    let (first, _, mut second) = futures::future::select_all(both).await;
    assert_has(first.unwrap().1, &["--max-queue"]);
    release.await;
    assert_eq!((held.await.unwrap().0, second.remove(0).await.unwrap().0), (200, 200));
}

/// Three actors with a count of one each take a call, and then each calls the next.
async fn ring(lattice: &Lattice, hosts: [&Host; 3]) {
    let mut mock = MockActor::on(lattice).await;
    let names = ["one", "two", "three"];
    for (name, host) in names.into_iter().zip(hosts) {
        lattice.run(host, "probe", name, &format!("-a {name}")).await;
    }
    let call = |place: usize| {
        let name = names[place];
        let next = names[(place + 1) % 3];
        lattice.ok(format!(r#"call {name} Probe.Do "then/{}/call/{next}/say/free" -t 600000"#, mock.key))
    };
    let calls = join_all([0, 1, 2].map(call));
    let release = async { join_all([mock.hold().await, mock.hold().await, mock.hold().await]).await };
    let (replies, _) = tokio::join!(calls, release);
    assert!(replies.iter().all(|reply| reply["response"] == "free"));
}

/// The host's times are so long that only seeing the ring can break it.
#[tokio::test]
async fn a_ring_of_full_actors_on_one_host_is_broken_at_once() {
    let lattice = Lattice::start().await;
    ring(&lattice, [&lattice.host("--call-timeout-ms 6000000").await; 3]).await;
}

#[tokio::test]
async fn a_ring_of_full_actors_across_hosts_is_broken_when_it_stands_still() {
    let lattice = Lattice::start().await;
    let hosts =
        [lattice.host("--max-queue-wait-ms 200").await, lattice.host("--max-queue-wait-ms 200").await];
    ring(&lattice, [&hosts[0], &hosts[1], &hosts[0]]).await;
}
