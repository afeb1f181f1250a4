//! The bank after restores and deletions, and beside a second lattice.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use futures::StreamExt;
use serde_json::{Value, json};

use super::{deploy, has_balance, is_idle};
use crate::support::*;

const ACCOUNTS: usize = 6;
const OPENING: u64 = 10_000;
/// In the order in which `nats account backup` takes them.
const STREAMS: [&str; 5] = ["CC_COMMANDS", "CC_DEAD_LETTERS", "CC_EVENTS", "CC_JOURNAL", "KV_CC_STATE"];
const CONSUMERS: [&str; 4] = [
    "CC_COMMANDS.AGG_CMD_account",
    "CC_EVENTS.AGG_EVT_account",
    "CC_EVENTS.PM_transfer",
    "CC_EVENTS.PROJ_balances",
];

struct Bank {
    lattice: Lattice,
    host: Host,
    url: String,
    transfers: std::cell::Cell<usize>,
}

impl Bank {
    async fn on(lattice: Lattice) -> Self {
        let host = lattice.host("--metrics-address 127.0.0.1:0").await;
        Self { url: deploy(&lattice).await, lattice, host, transfers: 1000.into() }
    }

    async fn open() -> Self {
        let bank = Self::on(Lattice::start().await).await;
        for account in 0..ACCOUNTS {
            assert_eq!(
                post(format!("{}/a{account}/open", bank.url), json!({ "amount": OPENING }).to_string())
                    .await
                    .0,
                200
            );
        }
        bank
    }

    /// Queues `count` transfers. One in seven is to an account that does not exist.
    async fn order(&self, count: usize) {
        for _ in 0..count {
            let number = self.transfers.replace(self.transfers.get() + 1);
            let data = json!({ "transfer": format!("t{number}"), "to": format!("a{}", number % (ACCOUNTS + 1)), "amount": number % 5 + 1 });
            let command =
                json!({ "command_type": "transfer", "key": format!("a{}", number % ACCOUNTS), "data": data });
            self.publish("cc.commands.account", command).await;
        }
    }

    async fn publish(&self, subject: &str, message: Value) {
        self.lattice
            .connection
            .request(subject.into(), message.to_string().into(), Instant::now() + PATIENCE)
            .await
            .unwrap();
    }

    /// Queues transfers, and returns while some are under way.
    async fn keep_busy(&self) {
        let events = self.lattice.subscribe("cc.events.transfer_received").await;
        self.order(30).await;
        in_time(events.take(5).count()).await;
    }

    /// Stops the host, does `work`, and starts another.
    async fn while_stopped(&mut self, work: impl AsyncFnOnce(&Self)) {
        self.host.process.signal(rustix::process::Signal::TERM);
        self.host.process.exit().await;
        work(self).await;
        self.host = self.lattice.host("--metrics-address 127.0.0.1:0").await;
        let has_tried = |links: &String| {
            ["AGG_EVT_account", "PM_transfer", "PROJ_balances"].iter().all(|role| links.contains(role))
        };
        eventually("the roles", async || Some(self.lattice.sees("get links").await).filter(has_tried)).await;
    }

    async fn replace(&self, snapshots: &[Snapshot]) {
        for snapshot in snapshots {
            self.lattice
                .jetstream(&format!("STREAM.DELETE.{}", text(&snapshot.about["config"]["name"])), Value::Null)
                .await;
            self.lattice.restore(snapshot).await;
        }
    }

    async fn log(&self) -> Vec<Value> {
        let stream = async_nats::jetstream::new(self.lattice.connection.nats().clone())
            .get_stream("CC_EVENTS")
            .await
            .unwrap();
        let mut log = Vec::new();
        for sequence in 1..=stream.cached_info().state.last_sequence {
            log.extend(
                stream
                    .get_raw_message(sequence)
                    .await
                    .map(|event| serde_json::from_slice::<Value>(&event.payload).unwrap()),
            );
        }
        log
    }

    /// Waits until every transfer has ended, checks that each did so once, and gives the balances.
    async fn audit(&self) -> BTreeMap<String, u64> {
        let is_done = async || {
            is_idle(&self.lattice).await?;
            let log = self.log().await;
            let count =
                |kinds: &[&str]| log.iter().filter(|event| kinds.contains(&&*text(&event["type"]))).count();
            (count(&["transfer_started"]) <= count(&["transfer_received", "transfer_refunded"]))
                .then_some(log)
        };
        let mut steps = BTreeMap::<String, Vec<String>>::new();
        let mut balances = BTreeMap::new();
        for event in eventually("every transfer to end", is_done).await {
            let data = &event["data"];
            data["transfer"]
                .as_str()
                .into_iter()
                .for_each(|id| steps.entry(id.into()).or_default().push(text(&event["type"])[9..].into()));
            balances.extend(data["balance"].as_u64().map(|balance| (text(&data["account"]), balance)));
        }
        for (id, steps) in steps {
            assert!(
                steps == ["started", "received"] || steps == ["started", "refused", "refunded"],
                "{id}: {steps:?}"
            );
        }
        assert_eq!(balances.values().sum::<u64>(), OPENING * ACCOUNTS as u64);
        for (account, balance) in &balances {
            assert_eq!(
                self.lattice.ok(format!("es state account {account}")).await["state"]["balance"],
                *balance
            );
        }
        balances
    }

    /// Waits until there are `count` dead letters, all of them commands that a recovery is in doubt about.
    async fn doubtful_letters(&self, count: usize) -> Vec<Value> {
        let listed = async || {
            self.lattice.ok("es dead list").await["letters"]
                .as_array()
                .cloned()
                .filter(|all| all.len() == count)
        };
        let letters = eventually("the dead letters", listed).await;
        for letter in &letters {
            assert_has(text(&letter["reason"]), &["retry it only if `wash es events` shows that it has not"]);
        }
        letters
    }

    /// Whether `wash es events` shows that `account` has had a part in `transfer`.
    async fn has_booked(&self, account: &str, transfer: &str) -> bool {
        self.lattice
            .sees(format!("es events account {account}"))
            .await
            .contains(&format!(r#""transfer":"{transfer}""#))
    }

    /// Follows the advice of a role that has stopped.
    async fn recover(&self) -> String {
        assert_has(
            self.lattice.doctor_finds("has stopped").await,
            &["problem: events", "out of step", "wash es recover"],
        );
        self.lattice.is_told("es recover").await
    }
}

/// `ESPALIER_RESTORES` sets how many orders of the streams are tried.
#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn a_backup_of_a_running_bank_stops_it_until_one_command_has_recovered_every_transfer() {
    let mut bank = Bank::open().await;
    let mut order = STREAMS;
    for round in 0..std::env::var("ESPALIER_RESTORES").map_or(3, |count| count.parse().unwrap()) {
        let mut snapshots = Vec::new();
        for stream in order {
            bank.keep_busy().await;
            snapshots.push(bank.lattice.snapshot(stream).await);
        }
        bank.while_stopped(async |bank| bank.replace(&snapshots).await).await;
        assert_has(bank.recover().await, &["wash es rebuild balances --projector"]);
        let balances = bank.audit().await;

        let manifest = std::fs::read_to_string(bank.lattice.path("app.yaml")).unwrap();
        bank.lattice.deploy(manifest.replace("BUCKET: bank", "BUCKET: bank_new")).await;
        bank.lattice.ok("es rebuild balances --projector").await;
        for (account, balance) in balances {
            has_balance(&bank.url, &account, balance).await;
        }
        assert_eq!(bank.lattice.ok("es dead list").await["letters"], json!([]));
        order.reverse();
        order.swap(round % 5, round * 3 % 4);
    }
}

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn a_backup_of_a_stopped_bank_needs_no_recovery_and_any_one_stream_of_another_does() {
    let mut bank = Bank::open().await;
    let mut backups = Vec::new();
    for _ in 0..2 {
        bank.keep_busy().await;
        bank.while_stopped(async |bank| {
            bank.order(3).await;
            backups
                .push(futures::future::join_all(STREAMS.map(|stream| bank.lattice.snapshot(stream))).await);
        })
        .await;
        bank.audit().await;
    }
    for (whole, other, stream, damage) in [
        (1, 0, 2, "CC_EVENTS no longer has all"),
        (1, 0, 4, "CC_STATE lacks the latest states"),
        (0, 1, 2, "events of AGG_EVT_account that are newer than its journal"),
        (0, 1, 4, "that are newer than its journal"),
        (1, 0, 0, "CC_COMMANDS"),
    ] {
        bank.while_stopped(async |bank| {
            bank.replace(&backups[whole]).await;
            bank.replace(&backups[other][stream..=stream]).await;
        })
        .await;
        bank.lattice.doctor_finds(damage).await;
    }
    bank.while_stopped(async |bank| bank.replace(&backups[0]).await).await;
    bank.audit().await;
    assert_eq!(bank.lattice.doctor().await, (true, String::new()));
}

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn no_deletion_makes_a_role_hear_the_log_again_on_what_it_has_kept() {
    let mut bank = Bank::open().await;
    let purge = |stream: &str, filter: &str| (format!("STREAM.PURGE.{stream}"), json!({ "filter": filter }));
    let delete = |consumer: &str| (format!("CONSUMER.DELETE.{consumer}"), Value::Null);
    let record = |title: &str| purge("CC_JOURNAL", &format!("$ESPALIER.CC.{title}"));
    let everything = [vec![purge("CC_JOURNAL", "")], CONSUMERS.map(delete).to_vec()].concat();
    for deletions in [
        everything.clone(),
        [everything, vec![purge("KV_CC_STATE", "")]].concat(),
        vec![record("PM_transfer"), delete(CONSUMERS[2])],
        vec![record("PROJ_balances"), delete(CONSUMERS[3])],
        vec![purge("KV_CC_STATE", "$KV.CC_STATE.agg.account.a3")],
    ] {
        bank.order(20).await;
        let before = bank.audit().await;
        bank.while_stopped(async |bank| {
            for (request, body) in &deletions {
                bank.lattice.jetstream(request, body.clone()).await;
            }
        })
        .await;
        bank.recover().await;
        assert_eq!(bank.audit().await, before, "{deletions:?}");
    }
}

#[tokio::test]
async fn states_that_the_log_cannot_make_again_are_kept_or_given_up_only_on_request() {
    let mut bank = Bank::open().await;
    bank.audit().await;
    bank.while_stopped(async |bank| {
        drop(bank.lattice.jetstream("STREAM.DELETE.CC_EVENTS", Value::Null).await)
    })
    .await;
    bank.lattice.doctor_finds("has states from the former log").await;
    bank.host.measures(r#"espalier_es_stopped{role="AGG_EVT_account"} 1"#).await;
    assert_has(bank.lattice.fails("es rebuild account").await, &["wash es recover"]);
    assert_has(bank.lattice.fails("es recover").await, &["older than the log", "--keep-states", "--force"]);

    bank.lattice.ok("es recover --keep-states").await;
    bank.lattice.ok(r#"es send account a0 withdraw {"amount":1}"#).await;
    assert_eq!(bank.lattice.ok("es state account a0").await["state"]["balance"], OPENING - 1);
    bank.lattice.ok("es recover --force").await;
    assert_has(bank.lattice.fails("es state account a1").await, &["no state"]);
}

#[tokio::test]
async fn a_recovery_that_is_interrupted_holds_the_roles_until_the_next_has_finished() {
    let bank = Bank::open().await;
    bank.keep_busy().await;
    let recovery = Process::spawn(&mut bank.lattice.wash("es recover"));
    eventually("the roles to stop", async || {
        bank.lattice.sees("get links").await.contains("a recovery has begun").then_some(())
    })
    .await;
    drop(recovery);
    bank.order(5).await;
    bank.lattice.ok("es recover").await;
    bank.audit().await;
    assert_eq!(bank.log().await.iter().filter(|event| event["type"] == "transfer_started").count(), 35);
}

#[tokio::test]
async fn a_doubtful_command_that_was_lost_runs_once_when_it_is_retried_as_advised() {
    let bank = Bank::open().await;
    let lattice = &bank.lattice;
    // The process manager's first command stays in the queue, because by then no actor can decide it.
    lattice.ok("app undeploy bank --non-destructive").await;
    lattice.ok("stop actor bank_transfer").await;
    lattice.ok(r#"es send account a0 transfer {"transfer":"t","to":"a1","amount":7}"#).await;
    lattice.ok("stop actor bank_account").await;
    lattice.ok("start actor bank_transfer_s.wasm").await;
    eventually("the command to be queued", async || {
        let lag = lattice.ok("es lag").await;
        let manager = lag["roles"].as_array()?.iter().find(|role| role["role"] == "PM_transfer")?;
        (lag["queued"] == 1 && manager["lag"] == 0).then_some(())
    })
    .await;
    lattice.jetstream("STREAM.PURGE.CC_COMMANDS", Value::Null).await;
    lattice.ok("es recover --skip-wait").await;
    lattice.ok("start actor bank_account_s.wasm").await;

    let letter = bank.doubtful_letters(1).await.remove(0);
    assert!(!bank.has_booked("a1", "t").await);
    lattice.ok(format!("es dead retry {}", letter["number"])).await;
    let balances = bank.audit().await;
    assert_eq!([balances["a0"], balances["a1"]], [OPENING - 7, OPENING + 7]);

    // The log now names the retried command, so the next replay has no doubt.
    lattice.ok("es recover").await;
    assert_eq!(bank.audit().await, balances);
    bank.doubtful_letters(0).await;
}

#[tokio::test]
async fn a_doubtful_command_that_has_run_shows_in_the_events_and_is_not_retried_with_all() {
    let mut bank = Bank::open().await;
    bank.audit().await;
    // A host of format 1, whose events do not name their commands, has run the first of two that a restored queue holds.
    bank.while_stopped(async |bank| {
        bank.order(2).await;
        let jetstream = async_nats::jetstream::new(bank.lattice.connection.nats().clone());
        let log = jetstream.get_stream("CC_EVENTS").await.unwrap();
        let last = log.get_raw_message(ACCOUNTS as u64).await.unwrap();
        let (sender, _) = last.headers.get("Espalier-Origin").unwrap().as_str().rsplit_once(' ').unwrap();
        let mut headers = async_nats::HeaderMap::new();
        headers.insert("Espalier-Origin", format!("{sender} {}", ACCOUNTS + 1));
        let data = json!({ "transfer": "t1000", "to": "a6", "account": "a4", "amount": 1, "balance": OPENING - 1 });
        let event = json!({ "id": "1", "type": "transfer_started", "subject": "a4", "data": data, "x-concordance-stream": "account" });
        let stored = jetstream.publish_with_headers("cc.events.transfer_started", headers, event.to_string().into());
        stored.await.unwrap().await.unwrap();
    })
    .await;
    bank.recover().await;
    let letters = bank.doubtful_letters(2).await;
    assert_has(bank.lattice.is_told("es dead retry --all").await, &["may have run", "by its number"]);
    assert_eq!(bank.doubtful_letters(2).await, letters);

    assert_eq!([bank.has_booked("a4", "t1000").await, bank.has_booked("a5", "t1001").await], [true, false]);
    bank.lattice.ok(format!("es dead drop {}", letters[0]["number"])).await;
    bank.lattice.ok(format!("es dead retry {}", letters[1]["number"])).await;
    let balances = bank.audit().await;
    assert_eq!([balances["a0"], balances["a4"], balances["a5"]], [OPENING + 2, OPENING, OPENING - 2]);
}

/// The snapshots are of a bank that a host of format 1 has served, with three transfers still in its queue.
#[tokio::test]
async fn stores_of_format_1_go_on_and_can_be_recovered() {
    let lattice = Lattice::start().await;
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/capabilities/bank/format-1");
    for stream in STREAMS {
        let read = |ending: &str| std::fs::read(directory.join(format!("{stream}.{ending}"))).unwrap();
        lattice
            .restore(&Snapshot {
                about: serde_json::from_slice(&read("json")).unwrap(),
                data: read("tar.s2"),
            })
            .await;
    }
    let mut bank = Bank::on(lattice).await;
    bank.transfers.set(2000);
    bank.audit().await;
    assert_eq!(bank.log().await.iter().filter(|event| event["type"] == "transfer_started").count(), 13);
    bank.order(10).await;
    let before = bank.audit().await;
    bank.while_stopped(async |_| {}).await;
    bank.lattice.ok(r#"es send account a0 deposit {"amount":0}"#).await;
    bank.lattice.ok("es recover").await;
    assert_eq!(bank.audit().await, before);
    assert_eq!(bank.lattice.doctor().await, (true, String::new()));
}

#[tokio::test]
async fn stuck_keys_dead_letters_and_lag_show_in_doctor_and_in_every_metric_that_an_alert_uses() {
    let bank = Bank::open().await;
    let event = json!({ "id": "1", "type": "unheard_of", "data": { "account": "a1" }, "x-concordance-stream": "account" });
    bank.publish("cc.events.unheard_of", event).await;
    let findings = bank.lattice.doctor_finds("1 keys of AGG_EVT_account take no commands").await;
    assert_has(findings, &["problem: events", "wash es dead retry --all"]);
    bank.lattice.doctor_finds("warning: events: AGG_EVT_account has 1 dead letters").await;
    bank.host.measures(r#"espalier_es_stuck_keys{role="AGG_EVT_account"} 1"#).await;
    let page = bank.host.measures(r#"espalier_es_dead_letters{role="AGG_EVT_account"} 1"#).await;
    for name in include_str!("../../../deploy/alerts.yml").split("espalier_es_").skip(1) {
        assert_has(&page, &[&format!("# TYPE espalier_es_{} gauge", name.split(')').next().unwrap())]);
    }
    bank.lattice.ok("es dead drop --all").await;
    eventually("no finding", async || (bank.lattice.doctor().await == (true, String::new())).then_some(()))
        .await;

    bank.lattice.ok("app undeploy bank --non-destructive").await;
    bank.lattice.ok("stop actor bank_account").await;
    bank.order(4).await;
    bank.host.measures(r#"espalier_es_lag_messages{role="AGG_EVT_account"} 4"#).await;
    bank.host.measures_more(r#"espalier_es_lag_seconds{role="AGG_EVT_account"}"#, 0).await;
}

#[tokio::test]
async fn stuck_keys_take_commands_again_after_a_sound_version_and_a_retry_of_all() {
    let bank = Bank::open().await;
    let lattice = &bank.lattice;
    let roll_out = async |kind: &str| {
        lattice.sign(kind, "bank_account", "--cap cosmonic:eventsourcing").await;
        lattice.ok("app deploy app.yaml").await;
    };
    bank.audit().await;
    roll_out("probe").await;
    for account in ["a1", "a2"] {
        let data = json!({ "account": account, "amount": 5, "balance": OPENING + 5 });
        let event =
            json!({ "id": account, "type": "deposited", "data": data, "x-concordance-stream": "account" });
        bank.publish("cc.events.deposited", event).await;
    }
    assert_has(lattice.doctor_finds("2 keys of AGG_EVT_account").await, &["wash es dead retry --all"]);

    roll_out("bank_account").await;
    lattice.ok("es dead retry --all").await;
    eventually("no finding", async || (lattice.doctor().await == (true, String::new())).then_some(())).await;
    for account in ["a1", "a2"] {
        lattice.ok(format!(r#"es send account {account} withdraw {{"amount":1}}"#)).await;
        assert_eq!(lattice.ok(format!("es state account {account}")).await["state"]["balance"], OPENING + 4);
    }
}

#[tokio::test]
async fn a_second_lattice_is_refused_until_it_has_adopted_the_stores_of_the_first() {
    let bank = Bank::open().await;
    let lattice = &bank.lattice;
    let other = lattice.host("--lattice other").await;
    let withdraw = r#"es send account a0 withdraw {"amount":1} -x other"#;
    let link = "link put bank_account eventsourcing cosmonic:eventsourcing ROLE=aggregate NAME=account KEY=account -x other";
    lattice.ok(format!("start actor bank_account_s.wasm --host-id {} -x other", other.id)).await;
    lattice.ok("start provider eventsourcing -x other").await;
    // Stores of format 1 do not say whose they are.
    for _ in 0..2 {
        for line in [link, withdraw] {
            assert_has(
                lattice.fails(line).await,
                &[r#"belong to the lattice "default""#, "wash es adopt -x other"],
            );
        }
        lattice.jetstream("STREAM.PURGE.CC_JOURNAL", json!({ "filter": "$ESPALIER.CC.lattice" })).await;
    }
    assert_has(lattice.fails("es adopt -x other").await, &["still has links", "undeploy"]);
    bank.audit().await;

    lattice.ok("app undeploy bank").await;
    lattice.ok("es adopt -x other").await;
    lattice.ok(link).await;
    lattice.ok(withdraw).await;
    assert_eq!(lattice.ok("es state account a0 -x other").await["state"]["balance"], OPENING - 1);
    assert_has(lattice.fails("es lag").await, &[r#"belong to the lattice "other""#]);
}
