//! `builtin://keyvalue` and `builtin://redis`: one suite for both, and what is particular to each.

use std::collections::BTreeSet;

use espalier_actor::keyvalue::KeyValue;
use espalier_actor::testing::Host as InMemory;
use espalier_contracts::keyvalue::*;
use espalier_contracts::{Operation, encode};
use futures::future::join_all;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::Value;

use crate::support::*;

/// Two hosts' copies of each store, which share their data.
struct Stores {
    nats: Nats,
    _redis: Redis,
    pairs: [[Bound; 2]; 2],
}

async fn stores() -> Stores {
    let nats = Nats::with_jetstream().await;
    let redis = Redis::start().await;
    let pair = async |name, values: &[(&str, &str)]| {
        [Bound::new(name, nats.port, values).await, Bound::new(name, nats.port, values).await]
    };
    let pairs =
        [pair("keyvalue", &[("BUCKET", "shared")]).await, pair("redis", &[("url", &redis.url)]).await];
    Stores { nats, _redis: redis, pairs }
}

fn set(key: &str, value: &str, expires: u32) -> SetRequest {
    SetRequest { key: key.into(), value: value.into(), expires }
}

fn add(key: &str, value: i32) -> IncrementRequest {
    IncrementRequest { key: key.into(), value }
}

fn item(list: &str, value: impl ToString) -> ListItem {
    ListItem { list_name: list.into(), value: value.to_string() }
}

fn member(set: &str, value: impl ToString) -> SetMember {
    SetMember { set_name: set.into(), value: value.to_string() }
}

fn range(list: &str, start: i32, stop: i32) -> ListRangeRequest {
    ListRangeRequest { list_name: list.into(), start, stop }
}

async fn stream_state(nats: &Nats) -> async_nats::jetstream::stream::State {
    let client = async_nats::connect(format!("127.0.0.1:{}", nats.port)).await.unwrap();
    async_nats::jetstream::new(client)
        .get_stream("ESPALIERKV_default")
        .await
        .unwrap()
        .cached_info()
        .state
        .clone()
}

#[tokio::test]
async fn both_keep_any_text_under_any_key() {
    let long = "k".repeat(100_000);
    let keys =
        ["", " ", "a.b", "a.*", ">", "A", "a", "é", "e\u{301}", "\r\nPUB x 0\r\n", "\0", "$JS.API", &long];
    for [one, two] in &stores().await.pairs {
        for key in keys {
            assert_eq!(two.ok(GET, key).await, None.into());
            one.ok(SET, set(key, key, 0)).await;
        }
        for key in keys {
            assert_eq!(two.ok(GET, key).await, Some(key.to_owned()).into());
            assert_eq!(
                (two.ok(DEL, key).await, one.ok(DEL, key).await, one.ok(CONTAINS, key).await),
                (true, false, false)
            );
        }
    }
}

#[tokio::test]
async fn both_expire_text_and_keep_the_expiry_through_an_increment() {
    for [one, two] in &stores().await.pairs {
        one.ok(SET, set("renewed", "old", 1)).await;
        one.ok(SET, set("renewed", "new", 0)).await;
        one.ok(SET, set("later", "1", u32::MAX)).await;
        one.ok(SET, set("soon", "1", 2)).await;
        assert_eq!(two.ok(INCREMENT, add("soon", 1)).await, 2);
        eventually("the key to expire", async || (!two.ok(CONTAINS, "soon").await).then_some(())).await;
        assert_eq!(one.ok(LIST_ADD, item("soon", "a")).await, 1);
        assert_eq!(
            (two.ok(GET, "renewed").await.value, two.ok(INCREMENT, add("later", 1)).await),
            ("new".into(), 2)
        );
    }
}

#[tokio::test]
async fn both_refuse_the_wrong_kind_and_a_sum_that_does_not_fit() {
    for [store, _] in &stores().await.pairs {
        store.ok(SET, set("text", "2147483647", 0)).await;
        store.ok(LIST_ADD, item("list", "a")).await;
        assert_has(store.fails(INCREMENT, add("text", 1)).await, &["32 bits"]);
        assert_has(store.fails(LIST_ADD, item("text", "a")).await, &["another kind"]);
        assert_has(store.fails(SET_ADD, member("list", "a")).await, &["another kind"]);
        assert_has(store.fails(INCREMENT, add("list", 1)).await, &["another kind"]);
        assert_eq!(store.ok(GET, "text").await.value, "2147483647");
        assert_has(
            store.raw("KeyValue.Get", vec![0x90]).await.unwrap_err().message,
            &["argument of KeyValue.Get"],
        );
        assert_has(store.raw("KeyValue.Fly", vec![]).await.unwrap_err().message, &["no operation"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn both_are_exact_when_hosts_race() {
    for pair in &stores().await.pairs {
        let racers = || (0..300).map(|n| (n, &pair[n % 2]));
        let lengths = join_all(racers().map(|(n, store)| store.ok(LIST_ADD, item("list", n)))).await;
        let list = pair[0].ok(LIST_RANGE, range("list", 0, -1)).await;
        assert_eq!(list.len(), 300);
        for (n, length) in lengths.into_iter().enumerate() {
            assert_eq!(list[length as usize - 1], n.to_string());
        }
        let added = join_all(racers().map(|(n, store)| store.ok(SET_ADD, member("set", n / 2)))).await;
        let removed = join_all(racers().map(|(n, store)| store.ok(SET_DEL, member("set", n / 4)))).await;
        let unlisted = join_all(racers().map(|(n, store)| store.ok(LIST_DEL, item("list", n / 2)))).await;
        assert_eq!(
            (
                added.iter().sum::<u32>(),
                removed.iter().sum::<u32>(),
                unlisted.iter().filter(|was| **was).count()
            ),
            (150, 75, 150)
        );
        let left: BTreeSet<String> = (75..150).map(|n| n.to_string()).collect();
        assert_eq!(pair[1].ok(SET_QUERY, "set").await, Vec::from_iter(left));
        assert_eq!(pair[1].ok(LIST_RANGE, range("list", 0, -1)).await.len(), 150);
    }
}

fn any_operation() -> impl Strategy<Value = (&'static str, Value)> {
    fn with<A: serde::Serialize + std::fmt::Debug, R>(
        operation: Operation<A, R>,
        argument: impl Strategy<Value = A> + 'static,
    ) -> BoxedStrategy<(&'static str, Value)> {
        let name = operation.name();
        argument.prop_map(move |argument| (name, serde_json::json!(argument))).boxed()
    }
    let key = "[abc]";
    let word = "[w-z]";
    let number = prop::sample::select(&[
        "",
        "0",
        "-0",
        "+1",
        "01",
        " 1",
        "1.0",
        "1e1",
        "0x1",
        "nan",
        "x",
        "-7",
        "2147483646",
        "2147483650",
        "9223372036854775807",
    ]);
    let amount = prop::sample::select(&[0, 1, -5, i32::MAX, i32::MIN]);
    prop_oneof![
        1 => with(SET, (key, number).prop_map(|(key, value)| set(&key, value, 0))),
        2 => with(INCREMENT, (key, amount).prop_map(|(key, amount)| add(&key, amount))),
        1 => with(GET, key),
        1 => with(CONTAINS, key),
        2 => prop_oneof![with(DEL, key), with(LIST_CLEAR, key), with(SET_CLEAR, key)],
        7 => with(LIST_ADD, ("[al]", word).prop_map(|(key, word)| item(&key, word))),
        7 => with(LIST_DEL, ("[al]", word).prop_map(|(key, word)| item(&key, word))),
        3 => with(LIST_RANGE, ("[al]", -6..6, -6..6).prop_map(|(key, start, stop)| range(&key, start, stop))),
        6 => with(SET_ADD, ("[bst]", word).prop_map(|(key, word)| member(&key, word))),
        5 => with(SET_DEL, ("[bst]", word).prop_map(|(key, word)| member(&key, word))),
        1 => with(SET_QUERY, "[abs]"),
        2 => prop::collection::vec("[bst]", 0..4).prop_flat_map(|keys| prop_oneof![with(SET_UNION, Just(keys.clone())), with(SET_INTERSECTION, Just(keys))]),
    ]
}

#[tokio::test]
async fn jetstream_redis_and_the_sdks_store_agree_on_seeded_operations() {
    let Stores { pairs: [jetstream, redis], .. } = &stores().await;
    let _in_memory = InMemory::new();
    // One copy of each store does most of the work, so that the other has much to catch up on.
    let steps = (any_operation(), prop::bool::weighted(0.15));
    let mut seeded = TestRunner::deterministic();
    for step in 0..4000 {
        let ((operation, argument), other) = steps.new_tree(&mut seeded).unwrap().current();
        let body = encode(&argument).unwrap();
        let expected = redis[0].raw(operation, body.clone()).await;
        assert_eq!(
            jetstream[usize::from(other)].raw(operation, body).await,
            expected,
            "step {step}: {operation} {argument}"
        );
        let in_memory = KeyValue::new().call(Operation::<Value, Value>::new(operation), &argument);
        assert_eq!(
            in_memory.ok(),
            expected.ok().map(|reply| espalier_contracts::decode(&reply).unwrap()),
            "step {step}: {operation} {argument}"
        );
    }
}

#[tokio::test]
async fn an_append_writes_one_record_and_what_is_removed_frees_its_room() {
    let Stores { nats, pairs: [[store, _], _], .. } = &stores().await;
    let mut sizes = Vec::new();
    for _ in 0..4 {
        let before = stream_state(nats).await;
        for _ in 0..200 {
            store.ok(LIST_ADD, item("list", "x".repeat(1000))).await;
        }
        let after = stream_state(nats).await;
        assert_eq!(after.last_sequence - before.last_sequence, 200);
        sizes.push(after.bytes - before.bytes);
    }
    assert!(sizes[3] < sizes[0] * 101 / 100, "{sizes:?}");
    for _ in 0..790 {
        store.ok(LIST_DEL, item("list", "x".repeat(1000))).await;
    }
    assert_eq!(
        stream_state(nats).await.messages,
        10 + 790,
        "the items that are left, and the recent removals"
    );
    store.ok(DEL, "list").await;
    store.ok(SET, set("brief", "x", 1)).await;
    eventually("the stream to empty", async || (stream_state(nats).await.messages == 0).then_some(())).await;
}

#[tokio::test]
async fn a_list_of_two_megabytes_is_whole_after_the_broker_is_killed() {
    let Stores { nats, pairs: [[writer, reader], _], .. } = &mut stores().await;
    let items: Vec<String> = (0..2100).map(|n| format!("{n:>1000}")).collect();
    for value in &items {
        writer.ok(LIST_ADD, item("list", value)).await;
    }
    assert_has(writer.fails(SET, set("big", &"x".repeat(2 << 20), 0)).await, &["the limit is", "blobstore"]);
    nats.process.kill();
    eventually("the outage to show", async || writer.binding.status().err()).await;
    assert_has(writer.fails(LIST_ADD, item("list", "lost")).await, &["the connection to NATS is down"]);

    nats.restart().await;
    assert_eq!(
        eventually("the list", async || reader.call(LIST_RANGE, range("list", 0, -1)).await.ok()).await,
        items
    );
    nats.with_data("rm -R data").await;
    assert_eq!(
        eventually("a new stream", async || reader.call(LIST_RANGE, range("list", 0, -1)).await.ok())
            .await
            .len(),
        0
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_list_can_be_read_while_another_host_uses_it_as_a_queue() {
    let Stores { pairs: [[worker, reader], _], .. } = &stores().await;
    for n in 0..3000 {
        worker.ok(LIST_ADD, item("queue", n)).await;
    }
    let work = async {
        for n in 0.. {
            worker.ok(LIST_ADD, item("queue", n + 3000)).await;
            assert!(worker.ok(LIST_DEL, item("queue", n)).await);
        }
    };
    let read = async {
        eventually("the work to start", async || {
            (worker.ok(LIST_RANGE, range("queue", 0, 0)).await != ["0"]).then_some(())
        })
        .await;
        for _ in 0..5 {
            let items: Vec<u32> = reader
                .ok(LIST_RANGE, range("queue", 0, -1))
                .await
                .iter()
                .map(|n| n.parse().unwrap())
                .collect();
            assert!(items.len() >= 3000 && items.windows(2).all(|pair| pair[1] == pair[0] + 1));
        }
    };
    tokio::select! { () = work => {}, () = read => {} }
}

#[tokio::test]
async fn a_hosts_copy_is_not_believed_after_the_broker_is_restored_from_a_backup() {
    let Stores { nats, pairs: [[early, late], _], .. } = &mut stores().await;
    early.ok(LIST_ADD, item("list", "kept")).await;
    let restart = async |nats: &mut Nats, script: &str| {
        nats.with_data(script).await;
        for store in [&*early, &*late] {
            eventually("the broker", async || store.call(CONTAINS, "list").await.ok()).await;
        }
    };
    restart(nats, "cp -R data backup").await;
    early.ok(LIST_ADD, item("list", "lost")).await;
    assert_eq!(early.ok(LIST_RANGE, range("list", 0, -1)).await, ["kept", "lost"]);
    restart(nats, "rm -R data && mv backup data").await;
    late.ok(LIST_ADD, item("list", "new")).await;
    assert_eq!(early.ok(LIST_RANGE, range("list", 0, -1)).await, ["kept", "new"]);
}

#[tokio::test]
async fn an_actors_keys_are_its_own_unless_a_bucket_is_named() {
    let nats = Nats::with_jetstream().await;
    let owner = Bound::new("keyvalue", nats.port, &[]).await;
    owner.ok(SET, set("key", "mine", 0)).await;
    for (values, sees) in
        [(vec![], false), (vec![("bucket", "other")], false), (vec![("BUCKET", &*owner.link.actor_id)], true)]
    {
        assert_eq!(Bound::new("keyvalue", nats.port, &values).await.ok(CONTAINS, "key").await, sees);
    }
    assert_has(
        Bound::try_new("keyvalue", nats.port, &[("BUCKET", "a.>")]).await.err().unwrap().to_string(),
        &["BUCKET is not valid"],
    );
}

#[tokio::test]
async fn redis_that_goes_away_gives_errors_and_then_works_again() {
    let mut redis = Redis::start().await;
    let store = Bound::new("redis", 0, &[("URL", &redis.url)]).await;
    redis.process.kill();
    assert_has(store.fails(GET, "key").await, &["cannot use Redis at 127.0.0.1"]);
    eventually("the outage to show", async || store.binding.status().err()).await;
    let refusing = Redis::on(redis.port, &["--requirepass", "not-yet"]).await;
    eventually("the refusal", async || store.binding.status().err().filter(|why| why.contains("NOAUTH")))
        .await;
    drop(refusing);
    let _redis = Redis::on(redis.port, &[]).await;
    eventually("it to mend", async || store.binding.status().ok()).await;
    assert_eq!(store.ok(INCREMENT, add("key", 1)).await, 1);
}

#[tokio::test]
async fn redis_is_reached_over_tls_with_a_password_that_is_never_shown() {
    let certificate = Certificate::new("127.0.0.1");
    let port = free_port().to_string();
    let tls = [
        "--tls-port",
        &port,
        "--tls-cert-file",
        &certificate.file,
        "--tls-key-file",
        &certificate.key_file,
        "--tls-auth-clients",
        "no",
    ];
    let _redis = Redis::on(0, &[&tls[..], &["--requirepass", "hunter2"]].concat()).await;
    let link = async |password: &str, authority: &Certificate| {
        Bound::try_new(
            "redis",
            0,
            &[("URL", &format!("rediss://:{password}@127.0.0.1:{port}/3")), ("CA_FILE", &authority.file)],
        )
        .await
    };
    let store = link("hunter2", &certificate).await.unwrap();
    assert_eq!(store.ok(INCREMENT, add("key", 5)).await, 5);
    let wrong_password = link("hunter2x", &certificate).await.err().unwrap().to_string();
    let wrong_server = link("hunter2", &Certificate::new("127.0.0.1")).await.err().unwrap().to_string();
    let bad_url = Bound::try_new("redis", 0, &[("URL", "hunter2")]).await.err().unwrap().to_string();
    let said = [store.binding.status().unwrap(), wrong_password, wrong_server, bad_url].join("\n");
    assert_has(&said, &["WRONGPASS", "certificate", "URL is not valid"]);
    assert!(!said.contains("hunter2"), "{said}");
}
