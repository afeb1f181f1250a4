//! Real actors on real hosts, using each provider.

use std::collections::BTreeSet;

use futures::StreamExt;

use crate::support::*;

#[tokio::test]
async fn actors_on_the_published_interface_crates_work_with_each_provider() {
    let lattice = Lattice::start().await;
    let redis = Redis::start().await;
    let near = lattice.host("").await;
    let far = lattice.host("").await;
    let actor = lattice.sign("classic_capabilities", "classic", "-q -k -g -f --http_client").await;
    lattice.scale(&near, &actor, 2).await;
    let url = lattice.serve(&near, &actor.key).await;

    let expected =
        r#"(42, "42", true, true, true) (true, ["b", "a"], true) (["a", "b"], [], 1, ["b"], true)"#;
    for (provider, values) in [("keyvalue", String::new()), ("redis", format!("URL={}", redis.url))] {
        lattice.provide(&far, provider, &actor, &values).await;
        assert_eq!(get(format!("{url}/keyvalue")).await.1, expected, "{provider}");
    }
    lattice.provide(&far, "messaging", &actor, "SUBSCRIPTION=classic.echo").await;
    assert_eq!(get(format!("{url}/messaging")).await.1, "classic.echo ping");
    lattice.provide(&far, "httpclient", &actor, "").await;
    assert_eq!(get(format!("{url}/httpclient?{url}/echo")).await.1, r#"200 ["9"] POST sent"#);

    let cbor = lattice.run(&near, "classic_cbor", "cbor", "-q -f").await;
    let guests = [(&actor, url), (&cbor, lattice.link(&cbor.key).await)];
    let mut downloads = 0;
    for (provider, values) in
        [("blobstore", String::new()), ("blobstore-fs", format!("ROOT={}", lattice.path("blobs").display()))]
    {
        lattice.ok(format!("start provider {provider} --host-id {}", far.id)).await;
        for (guest, url) in &guests {
            lattice.ok(format!("link put {} {provider} wasmcloud:blobstore {values}", guest.key)).await;
            let expected =
                r#"false 2000000 Some("a/b") true shelf jar true 1999990 Some(10) 0 ["shelf"] false"#;
            assert_eq!(get(format!("{url}/blobstore")).await.1, expected, "{provider}");
            downloads += 1;
            eventually("the download", async || {
                (near.process.log().matches("received up to 2000000").count() == downloads).then_some(())
            })
            .await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_racing_increments_from_two_hosts_are_all_distinct() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await];
    let probe = lattice.sign("probe", "probe", "-q -k").await;
    for host in &hosts {
        lattice.scale(host, &probe, 16).await;
        lattice.provide(host, "keyvalue", &probe, "").await;
        lattice.provide(host, "httpserver", &probe, "PORT=0").await;
    }
    let urls = lattice.urls(&probe.key, 2).await;
    let http = http_client();
    let increment = async |n: usize| {
        http.get(format!("{}/increment/n", urls[n % 2])).send().await.unwrap().text().await.unwrap()
    };
    let sums: BTreeSet<String> =
        futures::stream::iter(0..1000).map(increment).buffer_unordered(64).collect().await;
    assert_eq!(sums, (1..=1000).map(|sum| sum.to_string()).collect());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_blob_of_200_megabytes_goes_in_and_out_in_little_memory() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-q -f").await;
    let url = lattice.serve(&host, &probe.key).await;
    let kilobytes = |field: &str| {
        let status = std::fs::read_to_string(format!("/proc/{}/status", host.process.id())).unwrap();
        status.split_once(field).unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap()
    };
    let before = kilobytes("VmRSS:");
    for (provider, values, size) in [
        ("blobstore", String::new(), 200_000_000),
        ("blobstore-fs", format!("ROOT={}", lattice.path("blobs").display()), 200_000_001),
    ] {
        lattice.provide(&host, provider, &probe, &values).await;
        assert_eq!(get(format!("{url}/upload/{size}")).await, (200, String::new()));
        assert_eq!(get(format!("{url}/download")).await, (200, String::new()));
        host.process.prints(&format!("downloaded {size} bytes")).await;
    }
    let growth = kilobytes("VmHWM:") - before;
    assert!(growth < 100_000, "the host grew by {growth} kB");
}

#[tokio::test]
async fn a_bad_link_fails_by_name_and_the_others_carry_on() {
    let lattice = Lattice::start().await;
    let port = free_port();
    let host = lattice.host("").await;
    let good = lattice.run(&host, "probe", "good", "-q -k").await;
    let bad = lattice.run(&host, "probe", "bad", "-q -k -f -g --http_client").await;
    lattice.provide(&host, "keyvalue", &good, "").await;
    let links = [
        ("blobstore-fs", "blobstore", "ROOT is missing"),
        ("messaging", "messaging SUBSCRIPTION=>", "SUBSCRIPTION is not valid"),
        ("httpclient", "httpclient ALLOWED_HOSTS=a/b", "ALLOWED_HOSTS is not valid"),
        ("redis", &format!("keyvalue URL=redis://127.0.0.1:{port}"), "cannot use Redis at"),
    ];
    for (provider, rest, reason) in links {
        lattice.ok(format!("start provider {provider}")).await;
        assert_has(lattice.fails(format!("link put bad {provider} wasmcloud:{rest}")).await, &[reason]);
        assert_has(lattice.sees("get links").await, &[reason]);
    }
    assert_eq!(lattice.ok(r#"call good Probe.Do "increment/n""#).await["response"], "1");

    let url = format!("{}/increment/n", lattice.serve(&host, &bad.key).await);
    let (status, body) = get(&url).await;
    assert!(status == 503 && body.contains("cannot use Redis at"), "{status} {body}");
    let _redis = Redis::on(port, &[]).await;
    assert_eq!(get_when_ready(&url).await, "1");
}

#[tokio::test]
async fn a_classic_image_starts_the_built_in_provider_unless_that_is_turned_off() {
    let lattice = Lattice::start().await;
    let redis = Redis::start().await;
    // This one fetches the image, and a proxy that is not there keeps that on loopback.
    let mut strict = lattice.wash("host --no-builtin-standins");
    strict.env("HTTPS_PROXY", format!("http://127.0.0.1:{}", free_port()));
    let host = lattice.host("").await;
    let strict = Host::start(strict).await;
    let start = |image: &str, host: &Host| format!("start provider {image} --host-id {}", host.id);
    let image = "wasmcloud.azurecr.io/httpserver:0.19.1";
    assert_has(
        lattice.fails(start(image, &strict)).await,
        &["cannot reach the registry wasmcloud.azurecr.io", "refused"],
    );
    assert_eq!(lattice.ok(start(image, &host)).await["provider_id"], HTTPSERVER);
    host.process.prints(&format!("builtin://httpserver, which stands in for {image}")).await;
    assert_has(lattice.sees("get inventory").await, &[&format!("{image} (builtin://httpserver stands in)")]);

    lattice.write("redis.json", format!(r#"{{"url": "{}"}}"#, redis.url));
    lattice.write("list.json", "[]");
    let redis_image = start("ghcr.io/wasmcloud/keyvalue-redis:latest", &host);
    assert_has(
        lattice.fails(format!("{redis_image} --config-json list.json")).await,
        &["configuration is not valid"],
    );
    lattice.ok(format!("{redis_image} --config-json redis.json")).await;
    let probe = lattice.run(&host, "probe", "probe", "-q -k").await;
    lattice.ok("link put probe redis wasmcloud:keyvalue").await;
    let request = http_client()
        .get(format!("{}/increment/n", lattice.link(&probe.key).await))
        .header("origin", "https://any.test");
    let response = request.send().await.unwrap();
    assert_eq!(
        response.headers()["access-control-allow-origin"],
        "https://any.test",
        "as the classic provider does"
    );
    assert_eq!(response.text().await.unwrap(), "1");
}

#[tokio::test]
async fn a_link_can_shorten_its_calls_and_log_its_requests() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--call-timeout-ms 600000").await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    lattice
        .provide(
            &host,
            "httpserver",
            &probe,
            r#"PORT=0 config_json={"timeout_ms":100,"log":{"log_level":"info"}}"#,
        )
        .await;
    assert_eq!(get(format!("{}/spin?secret", lattice.urls(&probe.key, 1).await[0])).await.0, 504);
    host.process.prints("GET /spin 504").await;
}
