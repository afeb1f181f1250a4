//! `mcchat/http`: the channel for browsers and `curl`.

use chat_protocol::{API, HISTORY, HTTP, Message, RELAY, SUBMIT};
use espalier_actor::Result;
use espalier_actor::httpserver::{HANDLE_REQUEST, HttpRequest, HttpResponse};
use serde_json::{Value, json};

const PAGE: &str = include_str!("page.html");

espalier_actor::actor! {
    HANDLE_REQUEST => serve,
    // Its clients ask for the history, so there is nobody to tell.
    RELAY => |_| Ok(()),
}

fn serve(request: HttpRequest) -> Result<HttpResponse> {
    match (request.method.as_str(), request.path.as_str()) {
        ("GET" | "HEAD", "/") => Ok(HttpResponse::new(200, "text/html; charset=utf-8", PAGE)),
        ("GET" | "HEAD", "/messages") => history(&request.query_string),
        ("POST", "/messages") => match Message::from_user(HTTP, &request.body) {
            Ok(message) => {
                Ok(respond(200, &json!({ "accepted": true, "id": API.call(SUBMIT, &message)?.id })))
            }
            Err(reason) => Ok(refuse(400, &reason)),
        },
        (_, path @ ("/" | "/messages")) => {
            let mut response = refuse(405, "that method is not allowed here");
            response.header.insert(
                "allow".into(),
                vec![if path == "/" { "GET, HEAD" } else { "GET, HEAD, POST" }.into()],
            );
            Ok(response)
        }
        _ => Ok(refuse(404, "there are only / and /messages")),
    }
}

/// Every message or, with `?from=N`, all but the first N.
fn history(query: &str) -> Result<HttpResponse> {
    let from = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "from");
    let Ok(from) = from.map_or(Ok(0), |(_, from)| from.parse::<u32>()) else {
        return Ok(refuse(400, "from must be a whole number"));
    };
    let mut messages = Vec::new();
    loop {
        let part = API.call(HISTORY, &from.saturating_add(messages.len() as u32))?;
        if part.is_empty() {
            return Ok(respond(200, &json!(messages)));
        }
        messages.extend(part);
    }
}

fn respond(status: u16, json: &Value) -> HttpResponse {
    let mut response = HttpResponse::new(status, "application/json", json.to_string());
    response.header.insert("x-content-type-options".into(), vec!["nosniff".into()]);
    response.header.insert("cache-control".into(), vec!["no-store".into()]);
    response
}

fn refuse(status: u16, reason: &str) -> HttpResponse {
    respond(status, &json!({ "accepted": false, "reason": reason }))
}

#[test]
fn each_bad_request_has_its_status() {
    let status = |method: &str, path: &str, query: &str| {
        let request = HttpRequest {
            method: method.into(),
            path: path.into(),
            query_string: query.into(),
            ..HttpRequest::default()
        };
        serve(request).unwrap().status_code
    };
    assert_eq!(status("POST", "/messages", ""), 400);
    assert_eq!(status("GET", "/messages", "from=-1"), 400);
    assert_eq!(status("PUT", "/messages", ""), 405);
    assert_eq!(status("GET", "/other", ""), 404);
}
