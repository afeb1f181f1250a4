//! `wasi:http/incoming-handler`, with the listener on the component's host and on another.

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

struct Site {
    /// The component's host, and one that only listens.
    hosts: [Host; 2],
    /// The listener of each.
    urls: [String; 2],
    actor: Actor,
    lattice: Lattice,
}

async fn site(flags: &str, values: &str) -> Site {
    let lattice = Lattice::start().await;
    let hosts = <[Host; 2]>::from(tokio::join!(lattice.host(flags), lattice.host(flags)));
    let actor = lattice.run(&hosts[0], "component", "component", "-q").await;
    for host in &hosts {
        lattice.ok(format!("start provider httpserver --host-id {}", host.id)).await;
    }
    let linked = lattice.ok(format!("link put component httpserver wasi:http PORT=0 {values}")).await;
    let url = |host: &Host| {
        let status = linked["status"].as_array().unwrap().iter().find(|status| status["host_id"] == host.id);
        text(&status.unwrap()["detail"]).replace("listening on ", "")
    };
    Site { urls: [url(&hosts[0]), url(&hosts[1])], hosts, actor, lattice }
}

async fn send(url: &str, request: &str) -> TcpStream {
    let mut client = TcpStream::connect(&url[7..]).await.unwrap();
    client.write_all(request.as_bytes()).await.unwrap();
    client
}

async fn read_until(client: &mut TcpStream, marker: &str) -> String {
    let mut heard = Vec::new();
    while !String::from_utf8_lossy(&heard).contains(marker) {
        assert_ne!(
            in_time(client.read_buf(&mut heard)).await.unwrap(),
            0,
            "{}",
            String::from_utf8_lossy(&heard)
        );
    }
    String::from_utf8_lossy(&heard).into_owned()
}

#[tokio::test]
async fn a_request_and_its_response_arrive_whole() {
    let site = site("", "").await;
    for (url, size) in site.urls.iter().flat_map(|url| [0, 100, 70_000, 5_000_000].map(|size| (url, size))) {
        let request = http_client()
            .put(format!("{url}/mirror?a=%20"))
            .header("x-twice", "one")
            .header("x-twice", &b"\xe9"[..]);
        let response = request.body(noise(size)).send().await.unwrap();
        assert_eq!(response.status(), 202);
        let line = format!("Method::Put /mirror?a=%20 Some(Scheme::Http) Some({:?})", &url[7..]);
        assert_eq!(response.headers()["x-request"], line);
        assert_eq!(response.headers().get_all("x-twice").iter().collect::<Vec<_>>(), [&b"one"[..], b"\xe9"]);
        assert!(response.bytes().await.unwrap() == noise(size), "{url} {size}");
    }
    for url in &site.urls {
        let head = http_client().head(format!("{url}/megabytes/3")).send().await.unwrap();
        assert_eq!((head.status().as_u16(), head.bytes().await.unwrap().len()), (200, 0));
    }
}

#[tokio::test]
async fn both_bodies_flow_at_once() {
    let site = site("", "").await;
    for url in &site.urls {
        let start = "POST /mirror HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n5\r\nfirst\r\n";
        let mut client = send(url, start).await;
        read_until(&mut client, "first").await;
        client.write_all(b"6\r\nsecond\r\n0\r\n\r\n").await.unwrap();
        assert_has(read_until(&mut client, "\r\n0\r\n\r\n").await, &["second"]);
    }
}

#[tokio::test]
async fn a_large_response_crosses_hosts_in_little_memory() {
    let site = site("", "").await;
    assert_eq!(get(&site.urls[1]).await, (200, "hello".into()));
    let before = site.hosts.each_ref().map(|host| host.process.peak_memory());
    let block: Vec<u8> = (0..1_000_000u32).map(|place| (place % 251) as u8).collect();
    let twice = block.repeat(2);
    let mut size = 0;
    let mut response = http_client().get(format!("{}/megabytes/200", site.urls[1])).send().await.unwrap();
    while let Some(chunk) = response.chunk().await.unwrap() {
        assert!(chunk == twice[size % block.len()..][..chunk.len()]);
        size += chunk.len();
    }
    assert_eq!(size, 200_000_000);
    for (host, before) in site.hosts.iter().zip(before) {
        assert!(host.process.peak_memory() - before < 50_000_000);
    }
}

#[tokio::test]
async fn a_moving_body_outlives_the_calls_time_and_a_still_one_does_not() {
    let site = site("--call-timeout-ms 3000", "").await;
    site.lattice.scale(&site.hosts[0], &site.actor, 8).await;
    let check = async |url: &String| {
        let still = async { http_client().get(format!("{url}/drip/2/600000")).send().await?.text().await };
        let (moving, still, asleep) =
            tokio::join!(get(format!("{url}/drip/30/150")), still, get(format!("{url}/sleep")));
        assert_eq!(moving, (200, "drip\n".repeat(30)));
        assert!(still.is_err());
        assert_eq!(asleep.0, 504, "{}", asleep.1);
    };
    tokio::join!(check(&site.urls[0]), check(&site.urls[1]));
}

#[tokio::test]
async fn a_faulty_handler_ends_in_an_error_for_the_client_and_the_log() {
    let site = site("", "").await;
    let faults = [
        ("silent", "returned without setting a response"),
        ("refuse", "set an error in place of a response"),
        ("dropped", "did not finish its response's body"),
        ("leaked", "did not finish its response's body"),
        ("hollow", "another length than it said"),
        ("trap/0", "unreachable"),
        ("trap/200", "unreachable"),
    ];
    for (url, (path, cause)) in site.urls.iter().flat_map(|url| faults.map(|fault| (url, fault))) {
        // Once the head is out, only a broken connection can tell.
        let answer = async {
            let response = http_client().get(format!("{url}/{path}")).send().await?;
            Ok::<_, reqwest::Error>((response.status(), response.text().await?))
        };
        match answer.await {
            Ok((status, body)) => assert!(status == 500 && body.contains(cause), "{path}: {status} {body}"),
            Err(error) => assert!(!error.is_timeout() && !["silent", "refuse"].contains(&path), "{path}"),
        }
        site.hosts[0].process.prints(cause).await;
        site.lattice.logs("component", &[cause]).await;
    }
}

#[tokio::test]
async fn a_cut_body_does_not_end_in_order_for_an_old_client() {
    let site = site("", "").await;
    let mut client = send(&site.urls[0], "GET /trap/200 HTTP/1.0\r\n\r\n").await;
    assert!(in_time(client.read_to_end(&mut Vec::new())).await.is_err());
}

#[tokio::test]
async fn the_links_timeout_holds_while_a_body_stands_still() {
    let site = site("--call-timeout-ms 3000000", "TIMEOUT_MS=2000").await;
    let still =
        async { http_client().get(format!("{}/drip/2/3000000", site.urls[1])).send().await?.text().await };
    assert!(!still.await.unwrap_err().is_timeout());
}

#[tokio::test]
async fn cookies_arrive_as_one_header_over_http_2() {
    let site = site("", "").await;
    let client = http2_client();
    let request =
        client.get(format!("{}/mirror", site.urls[0])).header("cookie", "a=1").header("cookie", "b=2");
    assert_eq!(request.send().await.unwrap().headers()["cookie"], "a=1; b=2");
}

#[tokio::test]
async fn a_client_that_hangs_up_frees_its_instance() {
    let site = site("--call-timeout-ms 3000000", "").await;
    for (round, url) in site.urls.iter().enumerate() {
        let asleep = send(url, "GET /sleep HTTP/1.1\r\nhost: a\r\n\r\n").await;
        site.lattice.logs("component", &["info: asleep\n".repeat(round + 1).as_str()]).await;
        drop(asleep);
        // The count is one, so each request needs the one before it gone.
        for path in ["drip/2/3000000", "megabytes/9000000"] {
            let mut client = send(url, &format!("GET /{path} HTTP/1.1\r\nhost: a\r\n\r\n")).await;
            read_until(&mut client, "200 OK").await;
        }
        assert_eq!(get(url).await, (200, "hello".into()));
    }
}

#[tokio::test]
async fn a_guest_goes_on_after_its_client_has_all() {
    let site = site("", "").await;
    for (round, url) in site.urls.iter().enumerate() {
        let mut client =
            send(url, "POST /early HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n").await;
        read_until(&mut client, "\r\n0\r\n\r\n").await;
        client.write_all(b"4\r\nlate\r\n0\r\n\r\n").await.unwrap();
        assert_eq!(get(format!("{url}/afterwards")).await, (200, "ok".into()));
        site.lattice
            .logs("component", &["info: early: Ok(())\ninfo: done afterwards\n".repeat(round + 1).as_str()])
            .await;
    }
}

#[tokio::test]
async fn a_streamed_upload_is_held_to_the_links_limit_and_never_passes_for_whole() {
    let site = site("", "MAX_CONTENT_LEN=100K").await;
    let start = "POST /size HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n";
    for url in &site.urls {
        assert_eq!(post(format!("{url}/size"), noise(100_000)).await, (200, "100000".into()));
        let mut client = send(url, &format!("{start}19001\r\n{}", "x".repeat(0x19001))).await;
        assert_has(read_until(&mut client, "limit").await, &["413"]);
        let mut client = send(url, &format!("{start}2\r\nok\r\nnonsense\r\n")).await;
        assert_has(read_until(&mut client, "\r\n\r\n").await, &["400"]);
    }
}

#[tokio::test]
async fn a_response_whose_host_dies_is_cut_off() {
    let mut site = site("", "").await;
    let response = http_client().get(format!("{}/drip/2/3000000", site.urls[1])).send().await.unwrap();
    site.hosts[0].process.kill();
    assert!(!response.text().await.unwrap_err().is_timeout());
}

#[tokio::test]
async fn an_endless_response_does_not_keep_its_actor_from_stopping() {
    let site = site("--call-timeout-ms 2000", "").await;
    let response = http_client().get(format!("{}/drip/9000000/50", site.urls[0])).send().await.unwrap();
    site.lattice.ok("stop actor component").await;
    assert!(!response.text().await.unwrap_err().is_timeout());
}

#[tokio::test]
async fn a_classic_caller_gets_the_whole_response() {
    let site = site("", "").await;
    site.lattice
        .write("request.json", json!({ "method": "POST", "path": "/mirror", "body": "hi" }).to_string());
    let reply = site.lattice.ok("call component HttpServer.HandleRequest --data request.json --bin s").await;
    assert_eq!((&reply["response"]["statusCode"], &reply["response"]["body"]), (&json!(202), &json!("hi")));
    assert_eq!(site.lattice.ok("link del component wasi:http").await["existed"], true);
    assert!(!is_listening(&site.urls[0]).await);
}

#[tokio::test]
async fn an_update_changes_an_actors_kind_without_a_failed_request() {
    let site = site("", "").await;
    std::fs::copy(&site.actor.file, site.lattice.path("first_s.wasm")).unwrap();
    site.lattice.sign("probe", "component", "-q").await;
    let updates = async {
        for file in ["component_s.wasm", "first_s.wasm", "component_s.wasm"] {
            site.lattice.ok(format!("update actor component {file}")).await;
        }
    };
    let load = async |url: &String| loop {
        assert_eq!(post(format!("{url}/mirror"), "x".repeat(70_000)).await, (202, "x".repeat(70_000)));
    };
    tokio::select! { () = updates => {}, _ = load(&site.urls[0]) => {}, _ = load(&site.urls[1]) => {} }
}

#[tokio::test]
async fn a_head_over_http_2_and_an_absolute_url_without_a_path_are_served() {
    let site = site("", "").await;
    for url in &site.urls {
        for (path, status) in [("megabytes/3", 200), ("silent", 500)] {
            let response = http2_client().head(format!("{url}/{path}")).send().await.unwrap();
            assert_eq!(response.status(), status);
            assert_eq!(response.text().await.unwrap(), "");
        }
        read_until(&mut send(url, "GET http://a?b=1 HTTP/1.1\r\nhost: a\r\n\r\n").await, "hello").await;
    }
}
