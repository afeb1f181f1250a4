//! `builtin://httpserver`.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn a_request_and_its_response_arrive_whole() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let url = lattice.serve(&host, &probe.key).await;
    let body = (0..=255).collect::<Vec<u8>>();
    let request = http_client()
        .put(format!("{url}/mirror?a=1&b=%20"))
        .header("X-Twice", "one")
        .header("X-Twice", "two");
    let response = request.body(body.clone()).send().await.unwrap();
    assert_eq!(response.status(), 202);
    assert_eq!(response.headers()["x-request"], "PUT ?a=1&b=%20");
    assert_eq!(response.headers().get_all("x-twice").iter().collect::<Vec<_>>(), ["one", "two"]);
    assert_eq!(response.bytes().await.unwrap(), body);
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_before_it_is_read() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let url = lattice.serve(&host, &probe.key).await;
    let mut client = tokio::net::TcpStream::connect(&url[7..]).await.unwrap();
    let mut response = String::new();
    client
        .write_all(b"POST /mirror HTTP/1.1\r\nhost: a\r\ncontent-length: 99999999999\r\n\r\n")
        .await
        .unwrap();
    in_time(client.read_to_string(&mut response)).await.unwrap();
    assert_has(response, &["HTTP/1.1 413", "32.0 MiB"]);
}

#[tokio::test]
async fn a_port_in_use_is_reported_and_taken_once_it_is_free() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.run(&host, "hello", "hello", "-q").await;
    lattice.ok("start provider builtin://httpserver").await;
    let address = format!("127.0.0.1:{}", free_port());
    let occupant = std::net::TcpListener::bind(&address).unwrap();
    let put = format!("link put hello httpserver wasmcloud:httpserver ADDRESS={address}");
    assert_has(lattice.fails(put).await, &[&address, "in use", &host.id]);
    assert_has(lattice.sees("get links").await, &["FAILED", "in use"]);
    drop(occupant);
    assert_eq!(get_when_ready(format!("http://{address}")).await, "Hello from Espalier!\n");
}

#[tokio::test]
async fn the_listener_follows_its_link() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let hello = lattice.run(&host, "hello", "hello", "-q").await;
    let first = lattice.serve(&host, &hello.key).await;
    assert_eq!(lattice.link(&hello.key).await, first, "putting the same link again must not disturb it");

    let second = format!("127.0.0.1:{}", free_port());
    lattice.ok(format!("link put hello httpserver wasmcloud:httpserver address={second}")).await;
    assert_eq!(get_when_ready(format!("http://{second}")).await, "Hello from Espalier!\n");
    assert_has(
        lattice.fails("link put hello httpserver wasmcloud:httpserver PORT=eighty").await,
        &["PORT is not valid"],
    );
    assert!(!is_listening(&second).await);

    lattice.ok(format!("link put hello httpserver wasmcloud:httpserver address={second}")).await;
    lattice.ok("link del hello wasmcloud:httpserver").await;
    assert!(!is_listening(&second).await);
}

#[tokio::test]
async fn a_guarded_path_stays_shut_while_its_link_is_not_served() {
    let lattice = Lattice::start().await;
    let port = free_port();
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    lattice.provide(&host, "httpserver", &probe, &format!("PORT={port}")).await;
    let status = async |path: &str| get(format!("http://127.0.0.1:{port}/say/{path}")).await.0;
    let guard =
        format!("link put probe httpserver wasmcloud:httpserver -l admin PORT={port} PATH=/say/admin");
    lattice.ok(format!("{guard} JWT_SECRETT=x")).await;
    assert_eq!((status("open").await, status("admin").await, status("%61dmin").await), (200, 503, 503));
    lattice.ok("start provider httpserver -l admin").await;
    assert_eq!(status("admin").await, 503);
    lattice.ok(format!("{guard} JWT_SECRET={}", "s".repeat(32))).await;
    assert_eq!((status("open").await, status("admin").await), (200, 401));
}

#[tokio::test]
async fn a_provider_cannot_call_an_actor_that_lacks_the_claim() {
    let lattice = Lattice::start().await;
    let front = lattice.host("").await;
    let back = lattice.host("").await;
    let hello = lattice.run(&back, "hello", "hello", "").await;
    let url = lattice.serve(&front, &hello.key).await;
    let refusal =
        ["has no claim to wasmcloud:httpserver", "wash claims sign <module> --cap wasmcloud:httpserver"];
    assert_has(get(&url).await.1, &refusal);
    lattice.scale(&front, &hello, 1).await;
    assert_has(get(&url).await.1, &refusal);
}
