//! `builtin://httpclient`, against `builtin://httpserver` on loopback. Its rule has tests of its own.

mod wire;

use espalier_contracts::httpclient::*;
use espalier_contracts::httpserver::HANDLE_REQUEST;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

async fn server(values: &[(&str, &str)]) -> (Bound, String) {
    let server = Bound::new("httpserver", 0, &[values, &[("PORT", "0")]].concat()).await;
    let url = server.binding.status().unwrap().replace("listening on ", "");
    (server, url)
}

fn redirect(to: &str) -> HttpResponse {
    HttpResponse { status_code: 307, header: [("location".into(), vec![to.into()])].into(), body: Vec::new() }
}

#[tokio::test]
async fn a_request_and_its_response_arrive_whole_over_tls() {
    let certificate = Certificate::new("127.0.0.1");
    let (server, url) =
        server(&[("TLS_CERT_FILE", &certificate.file), ("TLS_PRIV_KEY_FILE", &certificate.key_file)]).await;
    let client = Bound::new("httpclient", 0, &[("CA_FILE", &certificate.file)]).await;
    let request = Request::new("put", &format!("{url}/a?b"))
        .header("X-Twice", "1")
        .header("x-twice", "2")
        .header("content-length", "9")
        .body([0, 255]);
    let answer = HttpResponse {
        status_code: 418,
        header: [("set-cookie".into(), vec!["a=1".into(), "b=2".into()])].into(),
        body: vec![1, 2],
    };
    let (response, seen) =
        tokio::join!(client.ok(REQUEST, request.clone()), server.inbox.take(HANDLE_REQUEST, answer.clone()));
    assert_eq!(
        (seen.method.as_str(), seen.query_string.as_str(), &seen.header["x-twice"], seen.body),
        ("PUT", "b", &request.headers["x-twice"], vec![0, 255])
    );
    assert_eq!(
        (response.status_code, &response.header["set-cookie"], response.body),
        (418, &answer.header["set-cookie"], answer.body)
    );

    let stranger = Bound::new("httpclient", 0, &[("CA_FILE", &Certificate::new("127.0.0.1").file)]).await;
    assert_has(stranger.fails(REQUEST, request).await, &["certificate"]);
}

#[tokio::test]
async fn allowed_hosts_hold_through_redirects() {
    let (listed, listed_url) = server(&[]).await;
    let (unlisted, unlisted_url) = server(&[]).await;
    let client = Bound::new("httpclient", 0, &[("ALLOWED_HOSTS", &listed_url["http://".len()..])]).await;
    assert_has(
        client.fails(REQUEST, Request::new("GET", &unlisted_url)).await,
        &["not among the link's ALLOWED_HOSTS"],
    );
    let (refusal, last) = tokio::join!(
        client.fails(REQUEST, Request::new("GET", &listed_url).header("host", "other.test")),
        async {
            let first = listed.inbox.take(HANDLE_REQUEST, redirect("/next")).await;
            assert_eq!(first.header["host"], [&listed_url["http://".len()..]]);
            listed.inbox.take(HANDLE_REQUEST, redirect(&unlisted_url)).await
        }
    );
    assert_has(refusal, &["it is redirected", "ALLOWED_HOSTS"]);
    assert_eq!((last.path.as_str(), unlisted.inbox.is_empty().await), ("/next", true));
}

#[tokio::test]
async fn each_failure_is_named_without_the_rest_of_the_url() {
    let (server, url) = server(&[]).await;
    let client = Bound::new("httpclient", 0, &[("MAX_CONTENT_LEN", "1K")]).await;
    let get = |url: &str| Request::new("GET", &format!("{url}/?key=hunter2"));
    let (large, _) = tokio::join!(
        client.fails(REQUEST, get(&url)),
        server.inbox.take(HANDLE_REQUEST, HttpResponse::text(200, "x".repeat(1025)))
    );
    let said = [
        large,
        Bound::new("httpclient", 0, &[("TIMEOUT_MS", "50")]).await.fails(REQUEST, get(&url)).await,
        client.fails(REQUEST, get(&format!("http://127.0.0.1:{}", free_port()))).await,
        client.fails(REQUEST, get("file://")).await,
        client
            .fails(REQUEST, (0..40_000).fold(get(&url), |request, n| request.header(&format!("h{n}"), "")))
            .await,
        client.fails(REQUEST, get(&url).header("x", "a\r\nb: c")).await,
    ];
    for (said, reason) in said.iter().zip([
        "MAX_CONTENT_LEN",
        "timed out",
        "refused",
        "http:// or https://",
        "more headers than 1000",
        "header",
    ]) {
        assert!(said.contains(reason) && !said.contains("hunter2"), "{said}");
    }
}

#[tokio::test]
async fn requests_in_a_row_share_a_connection() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Bound::new("httpclient", 0, &[]).await;
    let request = Request::new("GET", &format!("http://{}", listener.local_addr().unwrap()));
    let serve_one_connection = async {
        let mut connection = listener.accept().await.unwrap().0;
        while connection.read(&mut [0; 4096]).await.unwrap() > 0 {
            connection.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
        }
    };
    tokio::select! {
        () = serve_one_connection => panic!("the client hung up"),
        () = async { for _ in 0..3 { assert_eq!(client.ok(REQUEST, request.clone()).await.status_code, 204) } } => {}
    }
}
