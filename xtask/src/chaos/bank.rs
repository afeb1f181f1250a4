//! The event-sourced bank of the examples, under the same faults. Each transfer is known by its amount.

use std::collections::{BTreeMap, HashMap};
use std::fs;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::history::{Kind, Operation};
use super::load;
use super::rig::{HOSTS, Operator, until};
use crate::shell::root;

const PORT: u16 = 8080;
const ACCOUNTS: u64 = 5;
/// Enough for every transfer of a run.
const OPENING: u64 = 1 << 40;

/// Returns once it serves on every host, and its accounts are open.
pub fn open(operator: &Operator) -> Result<()> {
    for (name, claims) in [("account", ""), ("transfer", ""), ("balances", "-k"), ("http", "-k -q")] {
        let file = format!("bank_{name}.wasm");
        fs::copy(root().join("wash-cli/guests").join(&file), operator.directory.join(&file))?;
        operator.ask(0, format!("claims sign {file} --cap cosmonic:eventsourcing {claims}").trim_end())?;
    }
    // With a copy of each part on every host, it is the roles that have to move, and not the actors.
    let manifest = fs::read_to_string(root().join("examples/manifests/bank.yaml"))?
        .replace("./build/", "./")
        .replace("spreadscaler", "daemonscaler")
        .replace("{ PORT: 8080 }", &format!("{{ ADDRESS: '0.0.0.0:{PORT}' }}"));
    fs::write(operator.directory.join("bank.yaml"), manifest)?;
    until("the bank", || operator.ask(0, "app deploy bank.yaml"))?;
    for account in 0..ACCOUNTS {
        operator.ask(0, &format!("es send account a{account} open {}", json!({ "amount": OPENING })))?;
    }
    Ok(())
}

/// Has the amount `id` sent through `host`. Some go to an account that does not exist, and so come back.
pub fn transfer(host: usize, id: u64) -> Result<u64> {
    let order = json!({ "to": format!("a{}", id / ACCOUNTS % (ACCOUNTS + 1)), "amount": id });
    let path = format!("accounts/a{}/transfer", id % ACCOUNTS);
    load::request("POST", HOSTS[host], PORT, &path, &order.to_string()).map(|_| id)
}

/// What the bank holds at the end of a run.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Books {
    /// By the amount of a transfer, the types of its events that move money.
    pub bookings: BTreeMap<u64, Vec<String>>,
    /// For each account, its state's balance, and the sum of its events.
    pub balances: Vec<(u64, i128)>,
}

impl Books {
    /// Waits until no role has anything left to do.
    pub fn read(operator: &Operator) -> Result<Self> {
        let idle = || {
            // An actor that a fault has made fail three times leaves a dead letter, which is then the operator's to send again.
            operator.ask(0, "es dead retry --all")?;
            let roles = operator.ask(0, "es lag")?["roles"].take();
            let is_idle =
                |role: &Value| role["lag"] == 0 && role["dead_letters"] == 0 && role["damage"].is_null();
            ensure!(roles.as_array().is_some_and(|roles| roles.iter().all(is_idle)), "its roles are {roles}");
            Ok(())
        };
        until("the bank to come to rest", || {
            idle()?;
            let books = Self::read_now(operator)?;
            idle()?;
            ensure!(Self::read_now(operator)?.bookings == books.bookings, "money is still moving");
            Ok(books)
        })
    }

    fn read_now(operator: &Operator) -> Result<Self> {
        let mut books = Self::default();
        for account in 0..ACCOUNTS {
            let mut sum = 0;
            let events = operator.ask(0, &format!("es events account a{account}"))?["events"].take();
            for event in events.as_array().into_iter().flatten().map(|entry| &entry["event"]) {
                let (Some(kind), Some(amount)) = (event["type"].as_str(), event["data"]["amount"].as_u64())
                else {
                    continue;
                };
                sum += if kind == "transfer_started" { -i128::from(amount) } else { amount.into() };
                if kind != "opened" {
                    books.bookings.entry(amount).or_default().push(kind.to_owned());
                }
            }
            let state = operator.ask(0, &format!("es state account a{account}"))?;
            books.balances.push((state["state"]["balance"].as_u64().context("a state has no balance")?, sum));
        }
        Ok(books)
    }

    /// Each way in which it has broken a promise to those who asked for the transfers among `operations`.
    pub fn check(&self, operations: &[Operation]) -> Vec<String> {
        let transfers = operations.iter().filter(|done| done.kind == Kind::Transfer);
        let acks: HashMap<u64, bool> = transfers.map(|done| (done.id, done.outcome.is_ok())).collect();
        let lost = acks.iter().filter(|(id, is_acked)| **is_acked && !self.bookings.contains_key(id));
        let mut breaches: Vec<String> = lost.map(|(id, _)| format!("the transfer {id} was lost")).collect();
        for (id, kinds) in &self.bookings {
            let starts = kinds.iter().filter(|kind| *kind == "transfer_started").count();
            if !acks.contains_key(id) || starts != 1 || kinds.len() != 2 {
                breaches.push(format!("the transfer {id} did not leave once and arrive once: {kinds:?}"));
            }
        }
        if self.balances.iter().any(|(balance, sum)| i128::from(*balance) != *sum) {
            breaches.push(format!("a state is not the sum of its events: {:?}", self.balances));
        }
        breaches
    }
}

#[test]
fn each_broken_promise_of_the_bank_is_found() {
    let ordered = |id, outcome| Operation { id, kind: Kind::Transfer, host: 0, began: 0, ended: 1, outcome };
    let operations = [ordered(1, Ok(1)), ordered(2, Err("504".into()))];
    let check = |kinds: &[&str], sum: i128| {
        let kinds: Vec<String> = kinds.iter().map(|kind| format!("transfer_{kind}")).collect();
        let bookings = (!kinds.is_empty()).then_some((1, kinds)).into_iter().collect();
        Books { bookings, balances: vec![(7, sum)] }.check(&operations).concat()
    };
    assert_eq!(check(&["refunded", "started"], 7), "");
    assert!(check(&[], 7).contains("was lost"));
    for kinds in [&["started"][..], &["started", "started"], &["started", "received", "received"]] {
        assert!(check(kinds, 7).contains("leave once and arrive once"));
    }
    assert!(check(&["started", "received"], 8).contains("not the sum"));
}
