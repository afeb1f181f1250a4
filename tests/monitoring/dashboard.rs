//! `wash ui`, in a real browser.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::*;

async fn serve(user: &User, flags: &str) -> (Process, String) {
    let process = Process::spawn(&mut user.wash(&format!("ui --port 0 {flags}")));
    let url = process.prints("The dashboard is at ").await;
    (process, url)
}

/// Fills the open form in, and sends it. A field with no name is an option to click.
async fn submit(browser: &Browser, fields: &[(&str, &str)], verb: &str) {
    for (name, value) in fields {
        match *name {
            "" => browser.click(value).await,
            _ => browser.type_into(&format!("dialog [name={name}]:enabled"), value).await,
        }
    }
    browser.click(verb).await;
}

/// The same, where it is to succeed with `outcome`.
async fn perform(browser: &Browser, opener: &str, fields: &[(&str, &str)], verb: &str, outcome: &str) {
    browser.click(opener).await;
    submit(browser, fields, verb).await;
    browser.until("!document.querySelector('dialog')").await;
    browser.shows(".toast", outcome).await;
    browser.click("×").await;
}

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn a_browser_builds_the_chat_sees_its_traffic_and_sees_a_host_go() {
    let lattice = Lattice::start().await;
    let (_server, url) = serve(&lattice, "").await;
    let browser = Browser::open(&url).await;
    browser.shows(".empty", "No host is on this lattice").await;
    // These hosts may load no file by its path.
    let host = || Host::start(lattice.wash("host --call-timeout-ms 60000"));
    let front = host().await;
    let mut back = host().await;
    let [front_name, back_name] = [
        text(&lattice.inventory(&front).await["friendly_name"]),
        text(&lattice.inventory(&back).await["friendly_name"]),
    ];
    browser.until("document.querySelectorAll('.host').length == 2").await;

    let port = format!("PORT={}", free_port());
    let parts = [
        ("api", "", &back_name, None),
        ("chatlog", "-k", &back_name, Some(("keyvalue", "BUCKET=chat"))),
        ("nats", "-g", &back_name, Some(("messaging", "SUBSCRIPTION=chat.in"))),
        ("http", "-q", &front_name, Some(("httpserver", &*port))),
    ];
    for (name, claim, host, link) in parts {
        let actor = lattice
            .sign(&format!("chat_{name}"), name, &format!("-n chat/{name} -a mcchat/{name} {claim}"))
            .await;
        perform(
            &browser,
            "Start actor",
            &[("file", actor.file.to_str().unwrap()), ("", host)],
            "Start",
            "is running",
        )
        .await;
        browser.shows("main", &format!("chat/{name}")).await;
        let Some((provider, value)) = link else { continue };
        perform(&browser, "Start provider", &[("", provider), ("", host)], "Start", "is running").await;
        perform(
            &browser,
            "Link",
            &[("actor", &format!("chat/{name}")), ("", provider), ("values", value)],
            "Link",
            "Linked",
        )
        .await;
    }
    let message =
        post(format!("http://127.0.0.1:{}/messages", &port[5..]), r#"{"user_name":"Ada","body":"Hello"}"#);
    assert_eq!(message.await.0, 200);
    browser.shows(".edge.local", "httpserver → chat/http: 1 call, 0 over NATS").await;
    browser.shows(".edge.remote", "chat/http → chat/api: 1 call, 1 over NATS").await;
    browser.shows(".edge.local", "chat/chatlog → keyvalue: 1 call").await;
    browser.until("document.querySelectorAll('.lane').length == 2 && document.querySelectorAll('.label').length == 6").await;

    back.process.kill();
    browser.shows(".problems", &format!("the host {back_name} has stopped answering")).await;
    browser.shows(".node.bad", "not running").await;
    assert_eq!(
        browser.evaluate("[...document.querySelectorAll('.host')].map(host => host.title)").await,
        json!([front_name])
    );
}

#[tokio::test]
async fn actions_show_their_outcome_and_users_text_stays_text() {
    let mut lattice = Lattice::start().await;
    let _host = lattice.host("--label zone=<img/src=x>").await;
    let (_server, url) = serve(&lattice, "").await;
    let browser = Browser::open(&url).await;
    let file = lattice.path("v1.wasm");
    let site = free_port();
    version(&lattice, 1, "-n <img/src=x>").await;

    browser.click("Start actor").await;
    submit(&browser, &[("", "Watched file"), ("path", "/etc/passwd")], "Start").await;
    browser.shows(".outcome .bad", "is not WebAssembly").await;
    submit(&browser, &[("", "Registry"), ("reference", "localhost:1/none:latest")], "Start").await;
    browser.shows(".outcome .bad", "--allow-latest").await;
    browser.click("Cancel").await;
    perform(
        &browser,
        "Start actor",
        &[("", "Watched file"), ("path", file.to_str().unwrap())],
        "Start",
        "whenever the file changes",
    )
    .await;
    version(&lattice, 2, "-n <img/src=x>").await;
    std::fs::rename(lattice.path("v2.wasm"), &file).unwrap();
    browser.click("<img/src=x>").await;
    browser.shows("main", "1 reload").await;
    for (instruction, reply) in
        [("version", "version-0002"), ("log/<img src=x>said", "null"), ("fail/<img src=x>", "<img src=x>")]
    {
        browser.click("Call").await;
        submit(&browser, &[("operation", "Probe.Do"), ("argument", &json!(instruction).to_string())], "Call")
            .await;
        browser.shows(".outcome > div", if reply == "null" { "" } else { reply }).await;
        browser.click("Close").await;
    }
    browser.shows(".log", "<img src=x>said").await;
    perform(&browser, "Scale", &[("count", "0")], "Scale", "(count: ").await;
    perform(
        &browser,
        "Link",
        &[("", "redis"), ("values", "URL=redis://:hunter2@127.0.0.1:1")],
        "Link",
        "has no claim",
    )
    .await;
    for (page, words) in [
        ("Map", "no host runs"),
        ("Hosts", "zone=<img/src=x>"),
        ("Providers", "not running"),
        ("Events", "linkdef set"),
        ("Links", "URL"),
    ] {
        browser.click(page).await;
        browser.shows("main", words).await;
        assert_eq!(browser.evaluate("document.querySelectorAll('main img').length").await, 0);
    }
    let (url, token) = url.split_once("/#token=").unwrap();
    let state = http_client().get(format!("{url}/api/state")).bearer_auth(token).send().await.unwrap();
    assert!(!state.error_for_status().unwrap().text().await.unwrap().contains("hunter2"));
    perform(&browser, "Delete", &[], "Delete", "Removed the link").await;
    browser.click("Actors").await;
    perform(&browser, "Stop watching", &[], "Stop watching", "no longer watched").await;
    // Until the page knows, that button would be taken for the actor's own.
    browser.until("!document.querySelector('main').textContent.includes('Stop watching')").await;
    browser.click("<img/src=x>").await;
    perform(&browser, "Stop", &[], "Stop", "Stopped actor").await;

    browser.click("Applications").await;
    browser.click("Deploy").await;
    let manifest =
        oam("shop", "./build/v1.wasm", json!({ "instances": 1 }), json!({ "PORT": site })).to_string();
    let utf16: Vec<u8> = format!("\u{feff}{manifest}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    browser.type_into("dialog [type=file]", lattice.write("shop.json", utf16).to_str().unwrap()).await;
    browser.until("document.querySelector('textarea').value").await;
    submit(&browser, &[], "Deploy").await;
    browser.shows(".outcome .bad", "add the file v1.wasm").await;
    submit(&browser, &[("modules", file.to_str().unwrap())], "Deploy").await;
    browser.shows(".toast", "Deployed shop").await;
    assert_eq!(get(format!("http://127.0.0.1:{site}/version")).await.1, "version-0002");
    browser.click("shop").await;
    browser.shows("table", "1 of 1").await;

    lattice.nats.process.kill();
    browser.shows(".outage", "The connection to NATS").await;
    lattice.nats.restart().await;
    browser.shows("#live", "Live").await;
}

#[tokio::test]
async fn other_sites_and_strangers_are_kept_out() {
    let lattice = Lattice::start().await;
    let (server, link) = serve(&lattice, "--max-text-file 1KiB").await;
    let (url, token) = link.split_once("/#token=").unwrap();
    let status = async |path: &str, name: &str, value: &str| {
        http_client()
            .post(format!("{url}{path}"))
            .header(name, value)
            .bearer_auth(token)
            .body("{}")
            .send()
            .await
            .unwrap()
            .status()
            .as_u16()
    };
    assert_eq!(
        (
            status("/api/action", "origin", "http://evil.example").await,
            status("/", "host", "evil.example").await
        ),
        (403, 403)
    );
    assert_eq!(
        (status("/api/action", "origin", url).await, get(format!("{url}/../Cargo.toml")).await.0),
        (422, 404)
    );
    let large = http_client()
        .post(format!("{url}/api/action"))
        .bearer_auth(token)
        .body(vec![b' '; 2000])
        .send()
        .await;
    assert_has(large.unwrap().text().await.unwrap(), &["--max-text-file"]);
    let page = http_client().get(url).send().await.unwrap();
    assert_has(
        page.headers()["content-security-policy"].to_str().unwrap(),
        &["default-src 'none'", "frame-ancestors 'none'"],
    );
    assert_has(
        lattice.fails(format!("ui --port {}", server.ports()[0])).await,
        &["choose another port with --port"],
    );
    assert_has(lattice.fails("ui --token short").await, &["16 or more"]);

    let (_server, link) = serve(&lattice, "--allowed-host dash.example").await;
    let (url, token) = link.split_once("/#token=").unwrap();
    assert_eq!(get(format!("{url}/api/state")).await.0, 401);
    let browser = Browser::open(url).await;
    browser.shows("h1", "needs a token").await;
    browser.type_into("[name=token]", &format!("{token}\n")).await;
    browser.shows("#live", "Live").await;
}

#[tokio::test]
async fn up_serves_a_dashboard_of_its_host() {
    let lattice = Lattice::start().await;
    let up = Host::start(lattice.wash("up --ui-token sixteen-letters-long")).await;
    let url = up.process.prints("The dashboard is at ").await;
    assert_eq!(get(format!("{url}/api/state")).await.0, 401);
    let state =
        http_client().get(format!("{url}/api/state")).bearer_auth("sixteen-letters-long").send().await;
    let state: Value = serde_json::from_str(&state.unwrap().text().await.unwrap()).unwrap();
    assert_eq!(state["hosts"][0]["id"], up.id);
}

#[tokio::test]
async fn a_guest_cannot_use_the_dashboard_whose_token_only_its_user_can_read() {
    let lattice = Lattice::start().await;
    let up = Host::start(lattice.wash("up --ui-port 0")).await;
    let link = up.process.prints("The dashboard is at http://").await;
    let (address, token) = link.split_once("/#token=").unwrap();
    lattice.deploy(oam("one", &version(&lattice, 1, "").await, json!({ "instances": 1 }), json!(null))).await;
    let guest = lattice.run(&up, "component", "guest", "-q --http_client").await;
    lattice.provide(&up, "httpclient", &guest, "").await;
    let url = lattice.serve(&up, &guest.key).await;
    let undeploy = json!({ "undeploy": { "name": "one" } }).to_string();
    let (status, refusal) = post(format!("{url}/fetch/{address}/api/action"), undeploy.clone()).await;
    assert_eq!(status, 401, "{refusal}");
    assert_eq!(lattice.ok("app list").await["applications"][0]["status"], "deployed");
    let action = http_client()
        .post(format!("http://{address}/api/action"))
        .bearer_auth(token)
        .body(undeploy)
        .send()
        .await;
    assert_eq!(action.unwrap().status(), 200);

    let file = lattice.path(".wash/dashboard/token");
    assert_eq!(std::fs::read_to_string(&file).unwrap().trim(), token);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(serve(&lattice, "").await.1.ends_with(token));
    std::fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();
    assert_has(lattice.fails("ui --port 0").await, &["readable by you alone", "delete it"]);
    std::fs::remove_file(file).unwrap();
    assert!(!serve(&lattice, "").await.1.ends_with(token));
}
