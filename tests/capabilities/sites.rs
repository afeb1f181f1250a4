//! The settings of `builtin://httpserver`, and links that share a port.

use espalier_contracts::httpserver::{HANDLE_REQUEST, HttpRequest, HttpResponse};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use reqwest::{Method, RequestBuilder, Response, Version};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

async fn site(port: u16, values: &[(&str, &str)]) -> Bound {
    Bound::new("httpserver", 0, &[values, &[("PORT", &port.to_string())]].concat()).await
}

/// Sends a request that must reach the actor of `site`.
async fn through(site: &Bound, request: RequestBuilder) -> (HttpRequest, Response) {
    let answered = site.inbox.take(HANDLE_REQUEST, HttpResponse::text(200, "ok"));
    let (seen, response) =
        tokio::join!(answered, async { request.send().await.unwrap().error_for_status().unwrap() });
    (seen, response)
}

async fn refused(request: RequestBuilder) -> (u16, String) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

#[tokio::test]
async fn links_share_a_port_by_host_and_path() {
    let port = free_port();
    let http = http_client();
    let sites = [
        site(port, &[("PATH", "/api")]).await,
        site(port, &[("PATH", "/api/v2/")]).await,
        site(port, &[("HOST", "*.shop.test")]).await,
        site(port, &[("HOST", "a.shop.test")]).await,
    ];
    let get =
        |host: &str, path: &str| http.get(format!("http://127.0.0.1:{port}{path}")).header("host", host);
    for (host, path, chosen) in [
        ("x", "/api", 0),
        ("x", "/api/v22", 0),
        ("x", "/api/v2/a%20b", 1),
        ("b.shop.test:1", "/api", 2),
        ("A.shop.test", "/", 3),
    ] {
        assert_eq!(through(&sites[chosen], get(host, path)).await.0.path, path);
    }
    assert_eq!(refused(get("x", "/apiary")).await.0, 404);
    for path in ["/api/x/../v2", "/api/%76%32", "/api//v2", "/api/v2/.."] {
        let mut client = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        let mut response = String::new();
        client
            .write_all(format!("GET {path} HTTP/1.1\r\nhost: x\r\nconnection: close\r\n\r\n").as_bytes())
            .await
            .unwrap();
        in_time(client.read_to_string(&mut response)).await.unwrap();
        assert_has(response, &["400 Bad Request", "leads out of its link"]);
    }

    let rival = Bound::try_new("httpserver", 0, &[("PORT", &port.to_string()), ("PATH", "/api/")])
        .await
        .err()
        .unwrap();
    assert_has(rival.to_string(), &[&sites[0].link.actor_id, "another port, HOST or PATH"]);
    sites[1].binding.close().await;
    through(&sites[0], get("x", "/api/v2")).await;
    for site in &sites {
        site.binding.close().await;
    }
    assert!(!is_listening(&format!("127.0.0.1:{port}")).await);
}

#[tokio::test]
async fn tls_offers_http2_chooses_by_name_and_follows_a_renewal() {
    let port = free_port();
    let [one, two, renewed] = ["one.test", "two.test", "two.test"].map(Certificate::new);
    let files = json!({ "tls": { "cert_file": one.file, "priv_key_file": one.key_file } }).to_string();
    let sites = [
        site(port, &[("config_json", &files)]).await,
        site(
            port,
            &[("HOST", "two.test"), ("TLS_CERT_FILE", &two.file), ("TLS_PRIV_KEY_FILE", &two.key_file)],
        )
        .await,
    ];
    let get = |client: reqwest::ClientBuilder, name: &str| {
        client
            .resolve(name, ([127, 0, 0, 1], port).into())
            .build()
            .unwrap()
            .get(format!("https://{name}:{port}/"))
    };
    assert_eq!(
        through(&sites[0], get(one.client().http1_only(), "one.test")).await.1.version(),
        Version::HTTP_11
    );
    let (seen, response) =
        through(&sites[1], get(two.client(), "two.test").header("cookie", "a=1").header("cookie", "b=2"))
            .await;
    assert_eq!(
        (response.version(), &seen.header["host"][0], &seen.header["cookie"]),
        (Version::HTTP_2, &format!("two.test:{port}"), &vec!["a=1; b=2".into()])
    );

    std::fs::copy(&renewed.file, &two.file).unwrap();
    std::fs::copy(&renewed.key_file, &two.key_file).unwrap();
    let impatient =
        || get(renewed.client(), "two.test").timeout(std::time::Duration::from_millis(500)).send();
    eventually("the new certificate", async || {
        (impatient().await.is_err() && !sites[1].inbox.is_empty().await).then_some(())
    })
    .await;

    let link = async |values: &[(&str, &str)]| {
        Bound::try_new("httpserver", 0, &[values, &[("PORT", &port.to_string())]].concat())
            .await
            .err()
            .unwrap()
            .to_string()
    };
    assert_has(link(&[("PATH", "/plain")]).await, &["must all have TLS"]);
    assert_has(
        link(&[("TLS_CERT_FILE", &one.file), ("TLS_PRIV_KEY_FILE", &two.key_file)]).await,
        &["TLS_PRIV_KEY_FILE is not valid"],
    );
}

#[tokio::test]
async fn a_settings_file_sets_limits_caching_and_read_only_mode() {
    let user = User::new();
    let port = free_port();
    let empty = user.write("empty.toml", "\n");
    let refusal = Bound::try_new("httpserver", 0, &[("config_file", empty.to_str().unwrap()), ("PORT", "0")])
        .await
        .err()
        .unwrap();
    assert_has(refusal.to_string(), &["the file is empty"]);
    let file = user.write("site.toml", "\u{feff}max_content_len = \"1K\"\r\ncache_control = \"max-age=5\"\r\n[log]\r\nlog_level = \"warn\"\r\n");
    let sites = [
        site(port, &[("config_file", file.to_str().unwrap())]).await,
        site(port, &[("PATH", "/fixed"), ("readonly_mode", "True")]).await,
    ];
    let url = format!("http://127.0.0.1:{port}");
    let http = http2_client();
    assert_eq!(through(&sites[0], http.get(&url)).await.1.headers()["cache-control"], "max-age=5");
    assert!(
        !through(&sites[0], http.post(&url).body([0; 1024].to_vec()))
            .await
            .1
            .headers()
            .contains_key("cache-control")
    );
    assert_eq!(refused(http.post(&url).body([0; 1025].to_vec())).await.0, 413);
    through(&sites[1], http.head(format!("{url}/fixed"))).await;
    assert_eq!(refused(http.delete(format!("{url}/fixed"))).await.0, 405);
}

#[tokio::test]
async fn cors_answers_preflights_and_marks_only_allowed_origins() {
    let port = free_port();
    let http = http_client();
    let cors = json!({ "cors": {
        "allowed_origins": ["https://app.test"], "allowed_methods": ["put"], "allowed_headers": ["X-Mine"],
        "exposed_headers": ["x-count"], "max_age_secs": 9,
    } });
    let site = site(port, &[("config_json", &cors.to_string())]).await;
    let from =
        |method, origin| http.request(method, format!("http://127.0.0.1:{port}")).header("origin", origin);
    let ask = |origin, method, headers| {
        from(Method::OPTIONS, origin)
            .header("access-control-request-method", method)
            .header("access-control-request-headers", headers)
    };
    let allowed = ask("https://app.test", "PUT", "x-mine").send().await.unwrap();
    for (name, value) in [
        ("allow-origin", "https://app.test"),
        ("allow-methods", "PUT"),
        ("allow-headers", "X-Mine"),
        ("max-age", "9"),
    ] {
        assert_eq!(allowed.headers()[format!("access-control-{name}")], value);
    }
    for (origin, method, headers) in [
        ("https://app.test.evil", "PUT", ""),
        ("https://app.test", "POST", ""),
        ("https://app.test", "PUT", "x-mine, x-other"),
    ] {
        assert_eq!(refused(ask(origin, method, headers)).await.0, 403);
    }
    let (_, response) = through(&site, from(Method::PUT, "https://app.test")).await;
    assert_eq!(
        (&response.headers()["access-control-expose-headers"], &response.headers()["vary"]),
        (&"x-count".parse().unwrap(), &"origin".parse().unwrap())
    );
    assert!(
        !through(&site, from(Method::PUT, "https://evil.test"))
            .await
            .1
            .headers()
            .contains_key("access-control-allow-origin")
    );
}

#[tokio::test]
async fn a_link_that_demands_a_token_lets_only_a_good_one_through() {
    let port = free_port();
    let http = http_client();
    let secret = "s".repeat(32);
    let now = espalier_claims::unix_now();
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let by_secret =
        site(port, &[("JWT_SECRET", &secret), ("JWT_ISSUER", "us"), ("JWT_AUDIENCE", "api")]).await;
    let by_key = site(port, &[("PATH", "/key"), ("JWT_PUBLIC_KEY", &key.public_key_pem())]).await;
    let hmac = |secret: &str, claims: &Value| {
        jsonwebtoken::encode(
            &Header::default(),
            claims,
            &EncodingKey::from_secret(secret.as_bytes()).unwrap(),
        )
        .unwrap()
    };
    let get = |path: &str, token: &str| http.get(format!("http://127.0.0.1:{port}{path}")).bearer_auth(token);

    let good = json!({ "iss": "us", "aud": "api", "exp": now + 600 });
    through(&by_secret, get("/", &hmac(&secret, &good))).await;
    let faults = [
        ("exp", json!(now - 60), "expired"),
        ("nbf", json!(now + 60), "not valid yet"),
        ("iss", json!("them"), "issuer"),
        ("aud", json!("web"), "audience"),
    ];
    for (claim, value, reason) in faults {
        let mut claims = good.clone();
        claims[claim] = value;
        assert_has(refused(get("/", &hmac(&secret, &claims))).await.1, &[reason]);
        claims.as_object_mut().unwrap().remove(claim);
        assert!(
            claim == "nbf" || refused(get("/", &hmac(&secret, &claims))).await.0 == 401,
            "without {claim}"
        );
    }
    let part = |json: &Value| data_encoding::BASE64URL_NOPAD.encode(json.to_string().as_bytes());
    for token in [
        hmac(&"t".repeat(32), &good),
        format!("{}.{}.", part(&json!({ "alg": "none" })), part(&good)),
        "x".into(),
    ] {
        assert_eq!(refused(get("/", &token)).await.0, 401);
    }
    assert_eq!(
        http.get(format!("http://127.0.0.1:{port}")).send().await.unwrap().headers()["www-authenticate"],
        "Bearer"
    );

    let claims = json!({ "exp": now + 600 });
    let signed = jsonwebtoken::encode(
        &Header::new(Algorithm::ES256),
        &claims,
        &EncodingKey::from_ec_pem(key.serialize_pem().as_bytes()).unwrap(),
    );
    through(&by_key, get("/key", &signed.unwrap())).await;
    assert_eq!(refused(get("/key", &hmac(&key.public_key_pem(), &claims))).await.0, 401);
    assert!(by_secret.inbox.is_empty().await && by_key.inbox.is_empty().await);
}

#[tokio::test]
async fn a_response_that_may_have_no_body_has_none_in_either_version_of_http() {
    let port = free_port();
    let site = site(port, &[("PATH", "/here")]).await;
    let url = format!("http://127.0.0.1:{port}");
    let cases = [
        (Method::HEAD, 200, Some("4")),
        (Method::GET, 204, None),
        (Method::GET, 304, None),
        (Method::HEAD, 304, None),
    ];
    for client in [http_client(), http2_client()] {
        for (method, status, length) in cases.clone() {
            let answered = site.inbox.take(HANDLE_REQUEST, HttpResponse::text(status, "body"));
            let response =
                tokio::join!(client.request(method, format!("{url}/here")).send(), answered).0.unwrap();
            assert_eq!(response.status(), status);
            assert_eq!(response.headers().get("content-length").map(|value| value.to_str().unwrap()), length);
            assert_eq!(response.text().await.unwrap(), "");
        }
        assert_eq!(refused(client.head(format!("{url}/elsewhere"))).await, (404, String::new()));
    }
}
