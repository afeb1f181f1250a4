//! The front: it turns requests into commands, and reads balances from the projection.

use bank_model::{ACCOUNT, Balance, Command};
use espalier_actor::eventsourcing::{Aggregates, Outcome};
use espalier_actor::httpserver::{HANDLE_REQUEST, HttpRequest, HttpResponse};
use espalier_actor::keyvalue::KeyValue;
use espalier_actor::{Result, random};
use serde::Deserialize;
use serde_json::json;

espalier_actor::actor! { HANDLE_REQUEST => serve }

#[derive(Deserialize)]
struct Order {
    amount: u64,
    to: Option<String>,
}

fn serve(request: HttpRequest) -> Result<HttpResponse> {
    let parts: Vec<&str> = request.path.split('/').skip(1).collect();
    let (["accounts", account] | ["accounts", account, _]) = parts[..] else {
        return Ok(refuse(
            404,
            "there is only /accounts/<name>, with /open, /deposit, /withdraw and /transfer",
        ));
    };
    let Ok(account) = percent_encoding::percent_decode_str(account).decode_utf8() else {
        return Ok(refuse(400, "the account's name is not UTF-8"));
    };
    let command = match (request.method.as_str(), parts.get(2), serde_json::from_slice(&request.body)) {
        ("GET", None, _) => {
            let balance = KeyValue::new().get(&Balance::key(&account))?;
            return Ok(balance
                .map_or_else(|| refuse(404, "no such account is known yet"), |json| respond(200, json)));
        }
        ("POST", Some(_), Err(_)) => return Ok(refuse(400, r#"expected JSON such as {"amount": 50}"#)),
        ("POST", Some(&"open"), Ok(Order { amount, .. })) => Command::Open { amount },
        ("POST", Some(&"deposit"), Ok(Order { amount, .. })) => Command::Deposit { amount },
        ("POST", Some(&"withdraw"), Ok(Order { amount, .. })) => Command::Withdraw { amount },
        ("POST", Some(&"transfer"), Ok(Order { amount, to: Some(to) })) => {
            Command::Transfer { transfer: random::uuid()?, to, amount }
        }
        ("POST", Some(&"transfer"), _) => return Ok(refuse(400, r#"a transfer needs a "to""#)),
        _ => return Ok(refuse(404, "GET an account, or POST to its open, deposit, withdraw or transfer")),
    };
    Ok(match Aggregates::new().send(ACCOUNT, &account, &command)? {
        Outcome::Accepted { .. } => respond(200, json!({ "accepted": true }).to_string()),
        Outcome::Rejected { reason } => refuse(409, &reason),
        Outcome::Failed { .. } => refuse(500, "the command failed, and is kept as a dead letter"),
    })
}

fn respond(status: u16, json: String) -> HttpResponse {
    HttpResponse::new(status, "application/json", json + "\n")
}

fn refuse(status: u16, reason: &str) -> HttpResponse {
    respond(status, json!({ "accepted": false, "reason": reason }).to_string())
}

#[test]
fn a_rejection_reaches_the_client() {
    use espalier_actor::eventsourcing::{CONTRACT, SEND};
    let host = espalier_actor::testing::Host::new();
    host.on(CONTRACT, SEND, |command| {
        Ok(Outcome::Rejected { reason: format!("{} says no", command.aggregate_key) })
    });
    let post = |path: &str, body: &str| {
        serve(HttpRequest {
            method: "POST".into(),
            path: path.into(),
            body: body.into(),
            ..HttpRequest::default()
        })
        .unwrap()
    };
    assert_eq!(post("/accounts/Zo%C3%AB/withdraw", r#"{"amount":5}"#), refuse(409, "Zoë says no"));
    assert_eq!(
        [
            post("/accounts/a/open", "{").status_code,
            post("/accounts/a/refund", r#"{"amount":5}"#).status_code
        ],
        [400, 404]
    );
}
