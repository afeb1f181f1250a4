//! The bank example, and `wash es`.

mod recovery;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use futures::StreamExt;
use serde_json::{Value, json};

use crate::support::*;

/// Deploys the bank, and gives its URL.
async fn deploy(lattice: &Lattice) -> String {
    for (name, claims) in [("account", ""), ("transfer", ""), ("balances", "-k"), ("http", "-k -q")] {
        lattice
            .sign(
                &format!("bank_{name}"),
                &format!("bank_{name}"),
                &format!("--cap cosmonic:eventsourcing {claims}"),
            )
            .await;
    }
    let port = free_port();
    lattice.deploy(example_manifest("bank", port)).await;
    format!("http://127.0.0.1:{port}/accounts")
}

async fn is_idle(lattice: &Lattice) -> Option<()> {
    let lag: Value =
        serde_json::from_slice(&User::output(lattice.wash("es lag -o json")).await.stdout).ok()?;
    lag["consumers"].as_array()?.iter().all(|lag| lag["waiting"] == 0 && lag["in_hand"] == 0).then_some(())
}

async fn has_balance(url: &str, account: &str, balance: u64) {
    let read = async || {
        serde_json::from_str::<Value>(
            &http_client().get(format!("{url}/{account}")).send().await.ok()?.text().await.ok()?,
        )
        .ok()
    };
    eventually(&format!("{account} to have {balance}"), async || {
        read().await.filter(|known| known["balance"] == balance)
    })
    .await;
}

#[tokio::test]
async fn money_moves_or_comes_back_and_an_operator_can_see_and_mend_it() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    assert_has(lattice.fails("es lag").await, &["start builtin://eventsourcing"]);
    let url = deploy(&lattice).await;
    let odd = "Zo%C3%AB%20.*%3E%0A";
    for (path, body, status) in [
        ("ada/open", json!({ "amount": 100 }), 200),
        (&format!("{odd}/open"), json!({ "amount": 0 }), 200),
        ("ada/transfer", json!({ "to": "Zoë .*>\n", "amount": 30 }), 200),
        ("ada/transfer", json!({ "to": "nobody", "amount": 20 }), 200),
        ("ada/withdraw", json!({ "amount": 71 }), 409),
    ] {
        assert_eq!(post(format!("{url}/{path}"), body.to_string()).await.0, status, "{path}");
    }
    has_balance(&url, odd, 30).await;
    eventually("the refund", async || {
        Some(lattice.ok("es events account ada").await).filter(|all| all["events"][3].is_object())
    })
    .await;
    let sent = lattice.ok(r#"es send account ada Deposit {"amount":5}"#).await;
    assert_eq!(
        (&sent["events"][0]["type"], &lattice.ok("es state account ada").await["state"]),
        (&json!("deposited"), &json!({ "balance": 75 }))
    );
    assert_has(
        lattice.sees("es events account ada").await,
        &["opened", "transfer_started", "transfer_refunded", r#""balance":75"#],
    );
    assert_has(
        lattice.fails(r#"es send account ada withdraw {"amount":76}"#).await,
        &["rejected: the account has only 75"],
    );
    assert_has(lattice.fails("es send acount ada open").await, &["no aggregate is called"]);
    lattice.ok("es send acount ada open --skip-wait").await;
    eventually("the stray command alone", async || (lattice.ok("es lag").await["queued"] == 1).then_some(()))
        .await;
    assert_has(lattice.fails("es state a.b bo").await, &["ASCII letters"]);
    assert_has(lattice.fails("es state account bo").await, &["no state"]);
    assert_has(lattice.fails("es rebuild transfer").await, &["no aggregate or projector"]);

    assert_has(lattice.fails("es send account ada steal").await, &["dead letter", "unknown variant `steal`"]);
    for message in [
        &b"\xff{"[..],
        br#"{"command_type":"open","key":7}"#,
        br#"{"command_type":"deposit","key":"bo","data":{"amount":1}}"#,
    ] {
        lattice
            .connection
            .request("cc.commands.account".into(), message.into(), Instant::now() + PATIENCE)
            .await
            .unwrap();
    }
    let letters = async |count: usize| {
        let all = async || {
            lattice.ok("es dead list").await["letters"].as_array().cloned().filter(|all| all.len() == count)
        };
        eventually("the dead letters", all).await
    };
    let all = letters(4).await;
    assert_has(json!(all).to_string(), &["must be a JSON object", "key: invalid type"]);
    let early = all.iter().find(|letter| text(&letter["reason"]).contains("no account")).unwrap();
    lattice.ok(r#"es send account bo open {"amount":1}"#).await;
    lattice.ok(format!("es dead retry {}", early["number"])).await;
    has_balance(&url, "bo", 2).await;
    assert_eq!(lattice.ok("es dead drop --all").await["numbers"].as_array().unwrap().len(), 3);

    // A projector that cannot store waits, and says for what.
    lattice.ok("app undeploy bank --non-destructive").await;
    lattice.ok("stop provider keyvalue").await;
    lattice.ok(r#"es send account bo deposit {"amount":1}"#).await;
    let waits =
        async || lattice.sees("get links").await.contains("PROJ_balances: waits: no host runs").then_some(());
    eventually("the projector to wait", waits).await;
    lattice.ok("start provider keyvalue").await;
    has_balance(&url, "bo", 3).await;

    let jetstream = async_nats::jetstream::new(lattice.connection.nats().clone());
    jetstream.get_key_value("CC_STATE").await.unwrap().put("agg.account.ada", "junk".into()).await.unwrap();
    for name in ["bank_balances", "bank_http"] {
        lattice.ok(format!("link put {name} keyvalue wasmcloud:keyvalue BUCKET=new")).await;
    }
    assert_eq!(get(format!("{url}/ada")).await.0, 404);
    lattice.ok("es rebuild account").await;
    lattice.ok("es rebuild balances").await;
    assert_eq!(lattice.ok("es state account ada").await["state"]["balance"], 75);
    assert_has(get(format!("{url}/ada")).await.1, &[r#""balance":75"#]);
    eventually("no lag", async || is_idle(&lattice).await).await;
    jetstream.get_stream("CC_EVENTS").await.unwrap().delete_message(1).await.unwrap();
    assert_has(lattice.fails("es rebuild account").await, &["missing from the log", "--force"]);
}

/// `ESPALIER_TRANSFERS` sets how many there are. All are sent at once, a quarter before each fault.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "second tier: it is slow"]
async fn no_money_is_lost_or_made_while_hosts_and_a_broker_node_are_killed() {
    const ACCOUNTS: usize = 20;
    const START: u64 = 1000;
    let transfers: usize = std::env::var("ESPALIER_TRANSFERS").map_or(400, |count| count.parse().unwrap());
    let (mut hubs, mut leaves) = cluster().await;
    let lattice = Lattice::on(leaves.remove(0)).await;
    let start = async |port: u16| {
        Host::start(lattice.wash(&format!("host --js-domain hub --js-replicas 3 --nats-port {port}"))).await
    };
    let mut hosts =
        vec![start(lattice.nats.port).await, start(leaves[0].port).await, start(leaves[0].port).await];
    let url = deploy(&lattice).await;
    for account in 0..ACCOUNTS {
        assert_eq!(
            post(format!("{url}/a{account}/open"), json!({ "amount": START }).to_string()).await.0,
            200
        );
    }

    // A sender that hears nothing sends again, so a transfer may be ordered twice. Each order has an id of its own.
    let orders = AtomicUsize::new(0);
    let queued = std::sync::Mutex::new(Vec::new());
    let transfer = async |number: usize| {
        let from = number % ACCOUNTS;
        let to = number * 7 / 3 % (ACCOUNTS + 2);
        let queue = async || {
            let id = format!("t{}", orders.fetch_add(1, Relaxed));
            let data = json!({ "transfer": id, "to": format!("a{to}"), "amount": if number % 10 == 9 { 900 } else { number % 7 + 1 } });
            let command = json!({ "command_type": "transfer", "key": format!("a{from}"), "data": data, "reply_to": "cc.outcomes.test" });
            let ack = lattice.connection.request(
                "cc.commands.account".into(),
                command.to_string().into(),
                Instant::now() + PATIENCE / 10,
            );
            let sequence = serde_json::from_slice::<Value>(&ack.await.ok()?).ok()?["seq"].as_u64()?;
            Some((id, sequence, data["amount"].clone(), from))
        };
        let order = eventually("the queue", queue).await;
        queued.lock().unwrap().push(order);
    };
    let mut events = lattice.subscribe("cc.events.transfer_started").await;
    for quarter in 0..4 {
        let load =
            futures::future::join_all((transfers * quarter / 4..transfers * (quarter + 1) / 4).map(transfer));
        let fault = async {
            while futures::FutureExt::now_or_never(events.next()).is_some() {}
            in_time(events.by_ref().take(transfers / 40).count()).await;
            if quarter == 1 {
                let stream = async_nats::jetstream::with_domain(lattice.connection.nats().clone(), "hub")
                    .get_stream("CC_EVENTS")
                    .await
                    .unwrap();
                let leader = stream.cached_info().cluster.clone().unwrap().leader.unwrap();
                return hubs[leader[4..].parse::<usize>().unwrap()].process.kill();
            }
            let title = ["AGG_EVT_account", "", "PM_transfer", "AGG_EVT_account"][quarter];
            let holder = eventually("a holder", async || {
                let links: Value =
                    serde_json::from_slice(&User::output(lattice.wash("get links -o json")).await.stdout)
                        .ok()?;
                let mut statuses =
                    links["links"].as_array()?.iter().flat_map(|link| link["status"].as_array().unwrap());
                let holds = |status: &&Value| {
                    text(&status["detail"]).starts_with(title)
                        && !text(&status["detail"]).contains("stands by")
                };
                statuses.find(holds).map(|status| text(&status["host_id"]))
            });
            let holder = holder.await;
            hosts.retain(|host| host.id != holder);
            hosts.push(start(leaves[0].port).await);
        };
        tokio::join!(load, fault);
    }

    let jetstream = async_nats::jetstream::with_domain(lattice.connection.nats().clone(), "hub");
    let log = async || {
        let stream = jetstream.get_stream("CC_EVENTS").await.ok()?;
        let mut log = Vec::new();
        for sequence in 1..=stream.cached_info().state.last_sequence {
            log.push(
                serde_json::from_slice::<Value>(&stream.get_raw_message(sequence).await.ok()?.payload)
                    .unwrap(),
            );
        }
        let count =
            |kinds: &[&str]| log.iter().filter(|event| kinds.contains(&&*text(&event["type"]))).count();
        (count(&["transfer_started"]) == count(&["transfer_received", "transfer_refunded"])).then_some(log)
    };
    let log = eventually("every transfer to end", async || {
        is_idle(&lattice).await?;
        log().await
    });
    let log = log.await;
    let mut balances = BTreeMap::<String, u64>::new();
    let mut steps = HashMap::<String, Vec<String>>::new();
    for event in &log {
        let kind = text(&event["type"]);
        let data = &event["data"];
        if let Some(amount) = data["amount"].as_u64() {
            let balance = balances.entry(text(&data["account"])).or_default();
            *balance = if kind == "transfer_started" {
                balance.checked_sub(amount).expect("an account is overdrawn")
            } else {
                *balance + amount
            };
            assert_eq!(data["balance"], *balance, "a command ran on a stale state: {event}");
        }
        data["transfer"]
            .as_str()
            .into_iter()
            .for_each(|id| steps.entry(id.to_owned()).or_default().push(kind[9..].to_owned()));
    }
    assert_eq!(balances.values().sum::<u64>(), START * ACCOUNTS as u64);
    let ways = [&["started", "received"][..], &["started", "refused", "refunded"]]
        .map(|way| steps.values().filter(|steps| *steps == way).count());
    assert!(ways[0] + ways[1] == steps.len() && ways[0] > transfers / 4 && ways[1] > 0, "{steps:?}");
    let places: HashMap<&str, usize> = log
        .iter()
        .enumerate()
        .rev()
        .filter_map(|(place, event)| Some((event["data"]["transfer"].as_str()?, place)))
        .collect();
    let mut queued = queued.into_inner().unwrap();
    queued.sort_by_key(|(_, sequence, ..)| *sequence);
    for account in 0..ACCOUNTS {
        let orders: Vec<_> = queued.iter().filter(|(.., from)| *from == account).collect();
        let mut latest = 0;
        let name = format!("a{account}");
        for (turn, (id, _, amount, _)) in orders.iter().enumerate() {
            if let Some(place) = places.get(id.as_str()) {
                assert!(std::mem::replace(&mut latest, *place) < *place, "{id} ran out of order");
                continue;
            }
            // It has no event, so its account must have been too poor for it between the orders around it.
            let next = orders[turn..].iter().find_map(|(id, ..)| places.get(id.as_str()));
            let events = log[latest..*next.unwrap_or(&log.len())].iter().map(|event| &event["data"]);
            let poorest = events
                .filter(|data| data["account"] == name)
                .filter_map(|data| data["balance"].as_u64())
                .min();
            assert!(poorest.unwrap() < amount.as_u64().unwrap(), "{id} is lost");
        }
    }
    for line in ["es dead list", "es rebuild account"] {
        assert!(lattice.ok(line).await["letters"][0].is_null());
        for (account, balance) in &balances {
            assert_eq!(lattice.ok(format!("es state account {account}")).await["state"]["balance"], *balance);
            has_balance(&url, account, *balance).await;
        }
    }
    println!(
        "{transfers} transfers in {} orders: {ways:?} arrived and were refunded, in {} events",
        orders.into_inner(),
        log.len()
    );
}
