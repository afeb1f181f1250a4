//! The connection of `builtin://redis` to a server that fails over, refuses writes or wants a certificate.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use espalier_contracts::keyvalue::{GET, INCREMENT, IncrementRequest};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

fn add_one() -> IncrementRequest {
    IncrementRequest { key: "key".into(), value: 1 }
}

async fn link(url: &str) -> Bound {
    Bound::new("redis", 0, &[("URL", url)]).await
}

/// An address that leads each new connection to the port in `target`, as the name of a managed Redis does.
async fn endpoint(target: Arc<AtomicU16>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(("127.0.0.1", target.load(Relaxed))).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
        }
    });
    url
}

#[tokio::test]
async fn a_write_after_a_failover_reaches_the_new_primary_once() {
    let first = Redis::on(free_port(), &["--repl-diskless-sync-delay", "0"]).await;
    let second = Redis::on(free_port(), &["--replicaof", "127.0.0.1", &first.port.to_string()]).await;
    let target = Arc::new(AtomicU16::new(first.port));
    let following = link(&endpoint(target.clone()).await).await;
    let fixed = link(&first.url).await;
    assert_eq!(following.ok(INCREMENT, add_one()).await, 1);
    first.reports("state=online").await;
    assert_eq!(first.command("FAILOVER").await, "+OK\r\n");
    second.reports("role:master").await;
    first.reports("master_failover_state:no-failover").await;
    target.store(second.port, Relaxed);
    assert_eq!(following.ok(INCREMENT, add_one()).await, 2);
    assert!(following.binding.status().is_ok());

    assert_has(fixed.fails(INCREMENT, add_one()).await, &["READONLY", "a URL that leads to the primary"]);
    assert_has(fixed.binding.status().unwrap_err(), &["READONLY"]);
    fixed.ok(GET, "key").await;
    assert_eq!(link(&second.url).await.ok(INCREMENT, add_one()).await, 3);
}

#[tokio::test]
async fn a_server_that_refuses_writes_is_still_read_and_says_why_until_it_is_repaired() {
    let redis = Redis::on(free_port(), &["--save", "3600", "1"]).await;
    let store = link(&redis.url).await;
    let shows = async |code: &str| {
        assert_has(store.fails(INCREMENT, add_one()).await, &["refuses writes", code]);
        assert_has(store.binding.status().unwrap_err(), &[code]);
        store.ok(GET, "key").await;
        link(&redis.url).await.ok(GET, "key").await;
    };
    let heals = async || {
        eventually("the link to heal", async || store.binding.status().ok()).await;
        store.ok(INCREMENT, add_one()).await
    };

    // A snapshot cannot take the place of a directory.
    let snapshot = redis.directory.path().join("dump.rdb");
    std::fs::create_dir(&snapshot).unwrap();
    redis.command("BGSAVE").await;
    redis.reports("rdb_last_bgsave_status:err").await;
    shows("MISCONF").await;
    std::fs::remove_dir(&snapshot).unwrap();
    redis.command("BGSAVE").await;
    assert_eq!(heals().await, 1);

    for (setting, code) in [("maxmemory", "OOM"), ("min-replicas-to-write", "NOREPLICAS")] {
        redis.command(&format!("CONFIG SET {setting} 1")).await;
        shows(code).await;
        redis.command(&format!("CONFIG SET {setting} 0")).await;
        heals().await;
    }
    assert_eq!(redis.command("DBSIZE").await, ":1\r\n");
}

#[tokio::test]
async fn a_url_is_taken_as_people_write_it_or_its_refusal_gives_the_fix() {
    let redis = Redis::start().await;
    redis.command("ACL SETUSER ada on >a/b?c#d ~* +@read +@write +eval").await;
    let port = redis.port;
    let urls = [
        format!("redis://0.0.0.0:{port}"),
        format!("127.0.0.1:{port}"),
        format!("redis://ada:a%2Fb%3Fc%23d@127.0.0.1:{port}"),
    ];
    for (url, sum) in urls.iter().zip(1..) {
        assert_eq!(link(url).await.ok(INCREMENT, add_one()).await, sum);
    }
    for (url, fix) in [
        (format!("redis://ada:a/b?c#d@127.0.0.1:{port}"), "write / as %2F"),
        (format!("redis+sentinel://127.0.0.1:{port}/main"), "URL of the primary"),
    ] {
        assert_has(Bound::try_new("redis", 0, &[("URL", &url)]).await.err().unwrap().to_string(), &[fix]);
    }
}

#[tokio::test]
async fn a_client_certificate_is_shown_and_its_renewal_is_taken_up() {
    let [server, client, renewed] = ["127.0.0.1", "client", "client"].map(Certificate::new);
    let port = free_port().to_string();
    let start = async |trusted: &Certificate| {
        let own = ["--tls-port", &port, "--tls-cert-file", &server.file, "--tls-key-file", &server.key_file];
        Redis::on(0, &[&own[..], &["--tls-ca-cert-file", &trusted.file]].concat()).await
    };
    let redis = start(&client).await;
    let url = format!("rediss://127.0.0.1:{port}");
    let values = [
        ("URL", url.as_str()),
        ("CA_FILE", &server.file),
        ("TLS_CERT_FILE", &client.file),
        ("TLS_PRIV_KEY_FILE", &client.key_file),
    ];
    let refusal = async |values| Bound::try_new("redis", 0, values).await.err().unwrap().to_string();
    assert_has(refusal(&values[..2]).await, &["TLS_CERT_FILE and TLS_PRIV_KEY_FILE"]);
    assert_has(refusal(&values[..3]).await, &["TLS_PRIV_KEY_FILE is missing"]);
    let store = Bound::new("redis", 0, &values).await;
    assert_eq!(store.ok(INCREMENT, add_one()).await, 1);

    drop(redis);
    std::fs::copy(&renewed.file, &client.file).unwrap();
    std::fs::copy(&renewed.key_file, &client.key_file).unwrap();
    let _redis = start(&renewed).await;
    eventually("the new certificate", async || store.call(INCREMENT, add_one()).await.ok()).await;
}
