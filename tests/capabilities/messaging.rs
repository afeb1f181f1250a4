//! `builtin://messaging`.

use std::time::Instant;

use espalier_contracts::messaging::*;
use futures::StreamExt;

use crate::support::*;

fn message(subject: &str) -> Message {
    Message { subject: subject.into(), reply_to: None, body: b"body".into() }
}

fn request(subject: &str, timeout_ms: u32) -> Request {
    Request { subject: subject.into(), body: b"ping".into(), timeout_ms }
}

#[tokio::test]
async fn a_message_reaches_each_link_once_however_many_hosts_run_the_provider() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await, lattice.host("").await];
    for host in &hosts {
        lattice.ok(format!("start provider messaging --host-id {}", host.id)).await;
    }
    // The first two are links of their own, and one has subjects that overlap. The others share a queue group.
    for (name, subscription) in
        [("a", "jobs.*,jobs.new"), ("b", "jobs.>"), ("c", "jobs.new|team"), ("d", "jobs.new|team")]
    {
        lattice.run(&hosts[0], "probe", name, "-g").await;
        lattice
            .ok(format!("link put {name} messaging wasmcloud:messaging SUBSCRIPTION={subscription}"))
            .await;
    }
    let mut answers = lattice.subscribe("answers").await;
    for job in 0..100 {
        lattice
            .connection
            .publish("jobs.new".into(), Some("answers".into()), format!("say/{job}").into())
            .await
            .unwrap();
    }
    let mut counts = [0; 100];
    for answer in in_time(answers.by_ref().take(300).collect::<Vec<_>>()).await {
        counts[String::from_utf8_lossy(&answer.payload).parse::<usize>().unwrap()] += 1;
    }
    lattice.ok("stop provider messaging --all").await;
    assert_eq!((counts, lattice.heard(answers).await.len()), ([3; 100], 0));
}

#[tokio::test]
async fn a_message_in_hand_is_answered_before_the_host_stops() {
    let lattice = Lattice::start().await;
    let mut host = lattice.host("").await;
    let mut mock = MockActor::on(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "-g").await;
    lattice.provide(&host, "messaging", &probe, "SUBSCRIPTION=jobs").await;
    let asked = lattice.connection.request(
        "jobs".into(),
        format!("call/{}", mock.key).into(),
        Instant::now() + PATIENCE,
    );
    let (answer, ()) = tokio::join!(asked, async {
        let release = mock.hold().await;
        host.process.signal(rustix::process::Signal::TERM);
        host.process.prints("stopping once").await;
        release.await;
    });
    assert_eq!(answer.unwrap(), "released");
    assert!(host.process.exit().await.success());
}

#[tokio::test]
async fn a_request_gets_its_reply_or_the_reason_that_there_is_none() {
    let lattice = Lattice::start().await;
    let asker = Bound::new("messaging", lattice.nats.port, &[]).await;
    let answerer = Bound::new("messaging", lattice.nats.port, &[("SUBSCRIPTION", "ask")]).await;
    let (reply, ()) = tokio::join!(asker.ok(REQUEST, request("ask", 0)), async {
        let asked = answerer.inbox.take(HANDLE_MESSAGE, ()).await;
        assert_eq!((asked.subject.as_str(), &asked.body[..]), ("ask", &b"ping"[..]));
        answerer.ok(PUBLISH, message(&asked.reply_to.unwrap())).await;
    });
    assert_eq!(reply.body, b"body");
    assert_has(asker.fails(REQUEST, request("ask", 20)).await, &["timed out"]);
    assert_has(asker.fails(REQUEST, request("nobody", 0)).await, &["nobody is subscribed"]);
    assert_has(
        asker.fails(PUBLISH, Message { body: vec![0; 2 << 20], ..message("big") }).await,
        &["larger than"],
    );
}

#[tokio::test]
async fn an_actor_cannot_reach_the_lattices_subjects_or_jetstreams() {
    let lattice = Lattice::start().await;
    let port = lattice.nats.port;
    let everything = lattice.subscribe(">").await;
    let uri = format!("127.0.0.1:{port}");
    for values in [&[][..], &[("URI", uri.as_str())]] {
        let actor = Bound::new("messaging", port, values).await;
        for subject in [
            "wasmbus.ctl.default.get.links",
            "$JS.API.STREAM.NAMES",
            "$KV.LATTICEDATA_default.x",
            "$ESPALIER.KV.default.b.k",
            "a 0\r\n\r\nPUB b",
        ] {
            assert_has(actor.fails(PUBLISH, message(subject)).await, &["cannot use the subject"]);
            assert_has(actor.fails(REQUEST, request(subject, 0)).await, &["cannot use the subject"]);
            assert_has(
                actor.fails(PUBLISH, Message { reply_to: Some(subject.into()), ..message("fine") }).await,
                &["cannot use the subject"],
            );
        }
    }
    for subscription in [">", "*.rpc.>", "fine,wasmbus.evt.default", "_INBOX.>", "$JS.>", "a|b c"] {
        let refusal =
            Bound::try_new("messaging", port, &[("SUBSCRIPTION", subscription)]).await.err().unwrap();
        assert_has(refusal.to_string(), &["SUBSCRIPTION is not valid"]);
    }
    assert!(lattice.heard(everything).await.iter().all(|message| message.payload.is_empty()));
}

#[tokio::test]
async fn a_links_own_broker_takes_its_login_and_may_go_and_come_back() {
    let key = espalier_claims::KeyKind::User.generate().unwrap();
    let users = format!(
        "authorization {{ users: [{{ nkey: {} }}, {{ user: ada, password: 'hunter@2' }}] }}",
        key.public_key()
    );
    let mut broker = Nats::start(&users).await;
    let uri = |login: &str| format!("nats://{login}127.0.0.1:{}", broker.port);
    let settings = serde_json::json!({ "subscriptions": ["news"], "cluster_uris": [uri("")], "auth_seed": key.seed().unwrap(), "ping_interval_sec": 1 });
    let listener = Bound::new(
        "messaging",
        0,
        &[("config_b64", &data_encoding::BASE64.encode(settings.to_string().as_bytes()))],
    )
    .await;
    let speaker = Bound::new("messaging", 0, &[("URI", &uri("ada:hunter%402@"))]).await;
    let refusal =
        Bound::try_new("messaging", 0, &[("URI", &uri("ada:hunter3@"))]).await.err().unwrap().to_string();
    assert!(
        refusal.contains("refused the login")
            && !(refusal + &speaker.binding.status().unwrap()).contains("hunter")
    );

    broker.process.kill();
    eventually("the outage to show", async || speaker.binding.status().err()).await;
    assert_has(speaker.fails(PUBLISH, message("news")).await, &["is down"]);
    broker.restart().await;
    eventually("a message", async || {
        (speaker.call(PUBLISH, message("news")).await.is_ok() && !listener.inbox.is_empty().await)
            .then_some(())
    })
    .await;
    assert_eq!(listener.inbox.take(HANDLE_MESSAGE, ()).await, message("news"));
}

#[tokio::test]
async fn a_link_shows_its_own_certificate_and_never_the_hosts_certificate_or_token() {
    let [server, client] = ["localhost", "client"].map(Certificate::new);
    let broker = Nats::start(&format!(
        "authorization {{ token: sesame }}\ntls {{ cert_file: {:?}, key_file: {:?}, verify: true, ca_file: {:?} }}",
        server.file, server.key_file, client.file
    ))
    .await;
    let mut host = espalier_client::NatsOptions::new("localhost", broker.port);
    host.token = Some("sesame".into());
    host.tls_ca_file = Some(server.file.clone().into());
    host.tls_identity = Some((client.file.clone().into(), client.key_file.clone().into()));
    let link = async |values: &[(&str, &str)]| Bound::on_host("messaging", host.clone(), values).await;
    let [bare, with_token] = ["", "sesame@"].map(|login| format!("tls://{login}localhost:{}", broker.port));
    let trust = ("CA_FILE", &*server.file);
    let certificate = ("CERT_FILE", &*client.file);
    let key = ("KEY_FILE", &*client.key_file);

    let listener = link(&[("SUBSCRIPTION", "news")]).await.unwrap();
    let speaker = link(&[("URI", &with_token), trust, certificate, key]).await.unwrap();
    speaker.ok(PUBLISH, message("news")).await;
    assert_eq!(listener.inbox.take(HANDLE_MESSAGE, ()).await, message("news"));

    let seed = espalier_claims::KeyKind::User.generate().unwrap().seed().unwrap();
    for (values, refusal) in [
        (&[("URI", &*bare), trust, certificate, key][..], "refused the login"),
        (&[certificate, key], "refused the login"),
        (&[("URI", &with_token), trust], "cannot set up TLS"),
        (&[("CLIENT_SEED", &seed)], "cannot set up TLS"),
        (&[certificate], "KEY_FILE is missing"),
        (&[key], "CERT_FILE is missing"),
    ] {
        assert_has(link(values).await.err().expect(refusal).to_string(), &[refusal]);
    }
}

#[tokio::test]
async fn a_ca_file_that_cannot_apply_is_warned_of() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-g").await;
    let authority = Certificate::new("localhost");
    lattice.provide(&host, "messaging", &probe, &format!("CA_FILE={}", authority.file)).await;
    assert_has(host.process.prints("ignoring CA_FILE").await, &["give it a URI", &probe.key]);
}
