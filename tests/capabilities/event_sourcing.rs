//! `builtin://eventsourcing`, with the test for its actors.

use std::time::{Duration, Instant};

use async_nats::jetstream::{self, stream};
use espalier_contracts::eventsourcing::*;
use serde_json::{Value, json};

use crate::support::*;

const AGGREGATE: &[(&str, &str)] =
    &[("ROLE", "aggregate"), ("NAME", "cart"), ("KEY", "id"), ("INTEREST", "cart")];

async fn start() -> (Lattice, jetstream::Context) {
    let lattice = Lattice::start().await;
    let jetstream = jetstream::new(lattice.connection.nats().clone());
    (lattice, jetstream)
}

async fn bind(lattice: &Lattice, values: &[(&str, &str)]) -> Bound {
    Bound::new("eventsourcing", lattice.nats.port, values).await
}

async fn publish(lattice: &Lattice, subject: &str, message: Value) {
    let ack = lattice
        .connection
        .request(subject.into(), message.to_string().into(), Instant::now() + PATIENCE)
        .await;
    assert!(serde_json::from_slice::<Value>(&ack.unwrap()).unwrap()["seq"].is_u64());
}

async fn command(lattice: &Lattice, kind: &str, key: &str) {
    publish(lattice, "cc.commands.cart", json!({ "command_type": kind, "key": key, "data": {} })).await;
}

async fn foreign_event(lattice: &Lattice, kind: &str, key: &str) {
    let event = json!({ "specversion": "1.0", "id": kind, "type": kind, "source": "x", "data": { "id": key }, "x-concordance-stream": "cart" });
    publish(lattice, &format!("cc.events.{}", snake_case(kind)), event).await;
}

fn events(kinds: &[&str]) -> Decision {
    let event = |kind: &&str| Event {
        event_type: kind.to_string(),
        payload: br#"{"id":"a"}"#.into(),
        stream: "cart".into(),
        ..Event::default()
    };
    Decision::Events(kinds.iter().map(event).collect())
}

fn state(text: &str) -> Ack {
    Ack { error: None, state: Some(text.into()), succeeded: true }
}

async fn count(jetstream: &jetstream::Context, stream: &str) -> u64 {
    jetstream.get_stream(stream).await.unwrap().cached_info().state.messages
}

/// A stream that forgets messages' ids at once, and is full after one message.
fn narrow(name: &str, subject: &str, retention: stream::RetentionPolicy) -> stream::Config {
    let subjects = vec![subject.to_owned()];
    let duplicate_window = Duration::from_millis(100);
    stream::Config {
        name: name.into(),
        subjects,
        retention,
        duplicate_window,
        max_messages: 1,
        discard: stream::DiscardPolicy::New,
        ..Default::default()
    }
}

/// Waits until `subject` takes a message with an id that it has had, so that it is known to have forgotten earlier ids.
async fn forgets(lattice: &Lattice, subject: &str) {
    let mut headers = async_nats::HeaderMap::new();
    let mut stored = 0;
    headers.insert("Nats-Msg-Id", "probe");
    let probe = async || {
        let ack = lattice.connection.exchange(
            subject.into(),
            headers.clone(),
            r#"{"id":"","type":"probe"}"#.into(),
            Instant::now() + PATIENCE,
        );
        stored += u8::from(!String::from_utf8_lossy(&ack.await.unwrap().payload).contains("duplicate"));
        (stored == 2).then_some(())
    };
    eventually("ids to be forgotten", probe).await;
}

#[tokio::test]
async fn streams_consumers_and_messages_are_those_of_concordance() {
    let (lattice, jetstream) = start().await;
    let cart = bind(&lattice, AGGREGATE).await;
    let mail = bind(&lattice, &[("ROLE", "notifier"), ("NAME", "mail"), ("INTEREST", "ItemAdded")]).await;
    for (stream, name, filter) in [
        ("CC_COMMANDS", "AGG_CMD_cart", "cc.commands.cart"),
        ("CC_EVENTS", "AGG_EVT_cart", ""),
        ("CC_EVENTS", "NOTIFIER_mail", ""),
    ] {
        let config = jetstream.get_stream(stream).await.unwrap().consumer_info(name).await.unwrap().config;
        assert_eq!((config.ack_wait.as_secs(), config.max_deliver, &*config.filter_subject), (3, 3, filter));
    }

    // An event that someone else has recorded is in the state before a later command runs.
    foreign_event(&lattice, "Imported", "a").await;
    command(&lattice, "AddItem", "a").await;
    assert_eq!(cart.inbox.take(APPLY_EVENT, state("one")).await.event.event_type, "imported");
    let asked = cart.inbox.take(HANDLE_COMMAND, events(&["ItemAdded"])).await;
    assert_eq!(
        (&*asked.aggregate, &*asked.command_type, &*asked.key, asked.state),
        ("cart", "add_item", "a", Some("one".into()))
    );
    cart.inbox.take(APPLY_EVENT, state("two")).await;
    let recorded = jetstream.get_stream("CC_EVENTS").await.unwrap().get_raw_message(2).await.unwrap();
    let event: Value = serde_json::from_slice(&recorded.payload).unwrap();
    let expected = json!({
        "specversion": "1.0", "id": event["id"], "type": "ItemAdded", "source": "concordance", "datacontenttype": "application/json",
        "time": event["time"], "subject": "a", "data": { "id": "a" }, "x-concordance-stream": "cart",
    });
    assert_eq!((recorded.subject.as_str(), &event), ("cc.events.item_added", &expected));
    let failed = mail.inbox.take(APPLY_STATELESS_EVENT, Ack::default()).await;
    assert_eq!(
        (mail.inbox.take(APPLY_STATELESS_EVENT, state("")).await, &failed.id),
        (failed.clone(), &text(&event["id"]))
    );

    let bucket = jetstream.get_key_value("CC_STATE").await.unwrap();
    eventually("the state", async || bucket.get("agg.cart.a").await.unwrap().filter(|state| state == "two"))
        .await;
    // A state that was changed behind its back is built on, and not overwritten.
    bucket.put("agg.cart.a", "edited".into()).await.unwrap();
    foreign_event(&lattice, "Emptied", "a").await;
    for seen in ["two", "edited"] {
        assert_eq!(
            cart.inbox.take(APPLY_EVENT, Ack { state: None, ..state("") }).await.state,
            Some(seen.into())
        );
    }
    eventually("its removal", async || bucket.get("agg.cart.a").await.unwrap().is_none().then_some(())).await;
    assert_eq!((count(&jetstream, "CC_COMMANDS").await, count(&jetstream, "CC_DEAD_LETTERS").await), (0, 0));
}

#[tokio::test]
async fn the_next_holder_records_the_rest_of_a_commands_events_and_none_twice() {
    let (lattice, jetstream) = start().await;
    let config = narrow("CC_EVENTS", "cc.events.*", stream::RetentionPolicy::Limits);
    jetstream.create_stream(config.clone()).await.unwrap();
    let first = bind(&lattice, AGGREGATE).await;
    command(&lattice, "one", "a").await;
    command(&lattice, "two", "a").await;
    first.inbox.take(HANDLE_COMMAND, events(&["began", "ended"])).await;
    eventually("the log to be full", async || first.binding.status().err()).await;
    first.binding.close().await;
    first.binding.drained().await;

    jetstream.update_stream(stream::Config { max_messages: -1, ..config }).await.unwrap();
    forgets(&lattice, "cc.events.probe").await;
    let second = bind(&lattice, AGGREGATE).await;
    for kind in ["began", "ended"] {
        assert_eq!(second.inbox.take(APPLY_EVENT, state(kind)).await.event.event_type, kind);
    }
    let next = second.inbox.take(HANDLE_COMMAND, events(&[])).await;
    assert_eq!(
        (&*next.command_type, next.state, count(&jetstream, "CC_EVENTS").await),
        ("two", Some("ended".into()), 4)
    );
}

#[tokio::test]
async fn a_process_managers_command_runs_once_even_if_it_is_queued_again() {
    let (lattice, jetstream) = start().await;
    let config = narrow("CC_COMMANDS", "cc.commands.*", stream::RetentionPolicy::WorkQueue);
    jetstream.create_stream(config.clone()).await.unwrap();
    let values = [
        ("ROLE", "process_manager"),
        ("NAME", "checkout"),
        ("KEY", "id"),
        ("INTEREST", r#"{"start":"paid"}"#),
    ];
    let first = bind(&lattice, &values).await;
    foreign_event(&lattice, "paid", "a").await;
    let order = |kind: &str| OutputCommand {
        aggregate_key: "a".into(),
        aggregate_stream: "stock".into(),
        command_type: kind.into(),
        json_payload: Vec::new(),
    };
    first
        .inbox
        .take(
            HANDLE_EVENT,
            Reaction { commands: vec![order("pack"), order("ship")], state: Some("waiting".into()) },
        )
        .await;
    eventually("the queue to be full", async || first.binding.status().err()).await;
    first.binding.close().await;
    first.binding.drained().await;

    let stock = bind(&lattice, &[("ROLE", "aggregate"), ("NAME", "stock")]).await;
    assert_eq!(stock.inbox.take(HANDLE_COMMAND, events(&[])).await.command_type, "pack");
    jetstream.update_stream(stream::Config { max_messages: -1, ..config }).await.unwrap();
    forgets(&lattice, "cc.commands.probe").await;
    let second = bind(&lattice, &values).await;
    assert_eq!(stock.inbox.take(HANDLE_COMMAND, events(&[])).await.command_type, "ship");
    assert!(
        second.inbox.is_empty().await
            && jetstream.get_stream("CC_COMMANDS").await.unwrap().cached_info().state.last_sequence == 5
    );
    assert_eq!(lattice.ok("es state checkout a").await["state"], "waiting");
}

#[tokio::test]
async fn a_role_goes_on_where_its_consumer_is_and_starts_over_on_a_new_stream() {
    let (lattice, jetstream) = start().await;
    bind(&lattice, &[]).await;
    foreign_event(&lattice, "old", "a").await;
    foreign_event(&lattice, "new", "a").await;
    let config = jetstream::consumer::pull::Config {
        durable_name: Some("AGG_EVT_cart".into()),
        max_deliver: 1,
        ..Default::default()
    };
    let consumer = jetstream.create_consumer_on_stream(config, "CC_EVENTS").await.unwrap();
    // Another provider has dealt with the first, and died with the only delivery of the second.
    let taken: Vec<_> =
        futures::StreamExt::collect(consumer.fetch().max_messages(2).messages().await.unwrap()).await;
    taken[0].as_ref().unwrap().double_ack().await.unwrap();
    let cart = bind(&lattice, AGGREGATE).await;
    assert_eq!(cart.inbox.take(APPLY_EVENT, state("kept")).await.event.event_type, "new");
    assert_eq!(consumer.get_info().await.unwrap().config.max_deliver, 1);

    for kind in ["before", "after"] {
        command(&lattice, kind, "a").await;
        assert_eq!(cart.inbox.take(HANDLE_COMMAND, events(&[])).await.command_type, kind);
        eventually("the ack", async || (count(&jetstream, "CC_COMMANDS").await == 0).then_some(())).await;
        jetstream.delete_stream("CC_COMMANDS").await.unwrap();
        bind(&lattice, &[]).await;
    }
}

#[tokio::test]
async fn a_stream_with_the_wrong_retention_is_reported_and_left_as_it_is() {
    let (lattice, jetstream) = start().await;
    let mut stream = jetstream
        .create_stream(narrow("CC_EVENTS", "cc.events.*", stream::RetentionPolicy::Interest))
        .await
        .unwrap();
    let before = stream.cached_info().config.clone();
    let error = Bound::try_new("eventsourcing", lattice.nats.port, AGGREGATE).await.err().unwrap();
    assert_has(error.to_string(), &["CC_EVENTS", r#"retention is "interest", and must be "limits""#]);
    assert_eq!(stream.info().await.unwrap().config, before);
}

#[tokio::test]
async fn no_command_runs_on_a_state_that_lacks_an_event() {
    let (lattice, jetstream) = start().await;
    let cart = bind(&lattice, AGGREGATE).await;
    let fail = async |kind: &str| {
        foreign_event(&lattice, kind, "a").await;
        command(&lattice, "held", "a").await;
        for _ in 0..3 {
            assert_eq!(cart.inbox.take(APPLY_EVENT, Ack::default()).await.event.event_type, kind);
        }
        eventually("two letters", async || (count(&jetstream, "CC_DEAD_LETTERS").await == 2).then_some(()))
            .await;
        let letters = lattice.ok("es dead list").await["letters"].take();
        assert_has(text(&letters[1]["reason"]), &["state lacks event"]);
        [0, 1].map(|index| letters[index]["number"].clone())
    };
    let goes_on = async |letter: &Value, expected: &str| {
        lattice.ok(format!("es dead retry {letter}")).await;
        assert_eq!(cart.inbox.take(HANDLE_COMMAND, events(&[])).await.state, Some(expected.into()));
    };

    let [event, held] = fail("retried").await;
    command(&lattice, "free", "b").await;
    assert_eq!(cart.inbox.take(HANDLE_COMMAND, events(&[])).await.key, "b");
    lattice.ok(format!("es dead retry {event}")).await;
    cart.inbox.take(APPLY_EVENT, state("one")).await;
    goes_on(&held, "one").await;

    let [event, held] = fail("dropped").await;
    lattice.ok(format!("es dead drop {event}")).await;
    goes_on(&held, "one").await;

    let [event, held] = fail("rebuilt").await;
    lattice.ok("es rebuild cart --skip-wait").await;
    for after in ["one", "two", "three"] {
        cart.inbox.take(APPLY_EVENT, state(after)).await;
    }
    assert_has(lattice.fails(format!("es dead retry {event}")).await, &["there is no dead letter"]);
    goes_on(&held, "three").await;
}

#[tokio::test]
async fn events_too_large_for_an_operators_stream_are_all_left_out_and_block_nothing() {
    let (lattice, jetstream) = start().await;
    let config = narrow("CC_EVENTS", "cc.events.*", stream::RetentionPolicy::Limits);
    jetstream
        .create_stream(stream::Config { max_messages: -1, max_message_size: 4096, ..config })
        .await
        .unwrap();
    bind(&lattice, &[]).await;
    jetstream.delete_stream("CC_JOURNAL").await.unwrap();
    lattice.ok("es lag").await;
    assert!(
        jetstream.get_stream("CC_JOURNAL").await.is_err(),
        "only a provider knows how many replicas that needs"
    );
    let cart = bind(&lattice, AGGREGATE).await;
    let event = |size: usize| Event {
        event_type: "noted".into(),
        payload: json!("x".repeat(size)).to_string().into(),
        ..Event::default()
    };
    command(&lattice, "large", "a").await;
    command(&lattice, "next", "a").await;
    for _ in 0..3 {
        cart.inbox.take(HANDLE_COMMAND, Decision::Events(vec![event(1), event(5000)])).await;
    }
    assert_eq!(cart.inbox.take(HANDLE_COMMAND, events(&[])).await.command_type, "next");
    assert_eq!((count(&jetstream, "CC_EVENTS").await, count(&jetstream, "CC_DEAD_LETTERS").await), (0, 1));
}

#[tokio::test]
async fn a_role_stops_at_a_log_that_has_lost_its_end() {
    let (lattice, jetstream) = start().await;
    let cart = bind(&lattice, AGGREGATE).await;
    for kind in ["kept", "lost"] {
        foreign_event(&lattice, kind, "a").await;
        cart.inbox.take(APPLY_EVENT, state(kind)).await;
    }
    cart.binding.close().await;
    cart.binding.drained().await;
    // The journal of a role that is ahead of its log, as after a restore from an older backup.
    let mut journal = jetstream
        .get_stream("CC_JOURNAL")
        .await
        .unwrap()
        .get_last_raw_message_by_subject("$ESPALIER.CC.AGG_EVT_cart")
        .await
        .unwrap()
        .payload
        .to_vec();
    let through = journal.windows(7).position(|bytes| bytes == b"through").unwrap() + 7;
    journal[through] = 9;
    jetstream.publish("$ESPALIER.CC.AGG_EVT_cart", journal.into()).await.unwrap().await.unwrap();
    let cart = bind(&lattice, AGGREGATE).await;
    assert_has(
        eventually("the refusal", async || cart.binding.status().err()).await,
        &["no longer has all of the 9 entries", "wash es recover"],
    );
}

const CHECKOUT: &[(&str, &str)] =
    &[("ROLE", "process_manager"), ("NAME", "checkout"), ("KEY", "id"), ("INTEREST", r#"{"start":"paid"}"#)];

/// One command to the cart.
fn pack(key: &str) -> Reaction {
    let command = OutputCommand {
        aggregate_key: key.into(),
        aggregate_stream: "cart".into(),
        command_type: "pack".into(),
        json_payload: Vec::new(),
    };
    Reaction { commands: vec![command], state: None }
}

#[tokio::test]
async fn a_recovery_runs_a_queued_command_once_and_none_again_at_whose_event_the_replay_fails() {
    let (lattice, jetstream) = start().await;
    let cart = bind(&lattice, AGGREGATE).await;
    let checkout = bind(&lattice, CHECKOUT).await;
    let pay = async |key: &str| {
        let event =
            json!({ "id": key, "type": "paid", "data": { "id": key }, "x-concordance-stream": "till" });
        publish(&lattice, "cc.events.paid", event).await;
        checkout.inbox.take(HANDLE_EVENT, pack(key)).await;
    };
    pay("ran").await;
    cart.inbox.take(HANDLE_COMMAND, events(&["packed"])).await;
    cart.inbox.take(APPLY_EVENT, state("packed")).await;
    cart.binding.close().await;
    cart.binding.drained().await;
    pay("queued").await;
    eventually("the command", async || (count(&jetstream, "CC_COMMANDS").await == 1).then_some(())).await;

    lattice.ok("es recover --skip-wait").await;
    let malformed = || Reaction { commands: vec![OutputCommand::default()], state: None };
    // The two keys go in parallel, so each call is answered alike, and the actor fails at both three times.
    for _ in 0..6 {
        checkout.inbox.take(HANDLE_EVENT, malformed()).await;
    }
    eventually("two letters", async || (count(&jetstream, "CC_DEAD_LETTERS").await == 2).then_some(())).await;
    let retry =
        async || User::output(lattice.wash("es dead retry --all")).await.status.success().then_some(());
    eventually("the replay to end", retry).await;
    for _ in 0..2 {
        checkout.inbox.take(HANDLE_EVENT, pack("again")).await;
    }
    pay("later").await;

    let cart = bind(&lattice, AGGREGATE).await;
    cart.inbox.take(APPLY_EVENT, state("packed")).await;
    let mut keys = Vec::new();
    for _ in 0..2 {
        keys.push(cart.inbox.take(HANDLE_COMMAND, events(&[])).await.key);
    }
    keys.sort();
    assert_eq!(keys, ["later", "queued"]);
    assert_eq!(jetstream.get_stream("CC_COMMANDS").await.unwrap().cached_info().state.last_sequence, 3);
}

#[tokio::test]
async fn a_recovery_records_the_rest_of_a_commands_events() {
    let (lattice, jetstream) = start().await;
    let config = narrow("CC_EVENTS", "cc.events.*", stream::RetentionPolicy::Limits);
    jetstream.create_stream(config.clone()).await.unwrap();
    let cart = bind(&lattice, AGGREGATE).await;
    command(&lattice, "one", "a").await;
    cart.inbox.take(HANDLE_COMMAND, events(&["began", "ended"])).await;
    eventually("the log to be full", async || cart.binding.status().err()).await;
    cart.binding.close().await;
    cart.binding.drained().await;
    jetstream.update_stream(stream::Config { max_messages: -1, ..config }).await.unwrap();

    let recovery = lattice.ok("es recover --skip-wait").await;
    assert_eq!((&recovery["through"], &recovery["incomplete_events"]), (&json!(2), &json!([])));
    assert_eq!(count(&jetstream, "CC_COMMANDS").await, 0);
}

#[tokio::test]
async fn a_role_stops_at_a_state_that_was_deleted_or_at_events_that_were_purged_unread() {
    for damage in [
        "CC_STATE has 0 states of AGG_EVT_cart, which has written 1",
        "events that AGG_EVT_cart had yet to read",
    ] {
        let (lattice, jetstream) = start().await;
        let cart = bind(&lattice, AGGREGATE).await;
        foreign_event(&lattice, "kept", "a").await;
        cart.inbox.take(APPLY_EVENT, state("kept")).await;
        eventually("the state", async || (count(&jetstream, "KV_CC_STATE").await == 1).then_some(())).await;
        command(&lattice, "after", "a").await;
        cart.inbox.take(HANDLE_COMMAND, events(&[])).await;
        cart.binding.close().await;
        cart.binding.drained().await;
        if damage.contains("CC_STATE") {
            jetstream.get_key_value("CC_STATE").await.unwrap().delete("agg.cart.a").await.unwrap();
        } else {
            foreign_event(&lattice, "unread", "a").await;
            lattice.jetstream("STREAM.PURGE.CC_EVENTS", Value::Null).await;
        }
        let cart = bind(&lattice, AGGREGATE).await;
        assert_has(eventually("the refusal", async || cart.binding.status().err()).await, &[damage]);
    }
}
