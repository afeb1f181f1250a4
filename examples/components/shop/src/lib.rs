//! An HTTP component that asks another for prices: `GET /?item=pear&count=12`. A link chooses which.

use std::io::Write;

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam};

use crate::example::pricing::prices::{self, Price};

wit_bindgen::generate!({ generate_all });

struct Component;

wasip2::http::proxy::export!(Component);

impl Guest for Component {
    fn handle(request: IncomingRequest, out: ResponseOutparam) {
        let target = request.path_with_query().unwrap_or_default();
        let query = form_urlencoded::parse(target.split_once('?').unwrap_or_default().1.as_bytes());
        let value = |name: &str| query.into_iter().find(|(key, _)| key == name).map(|(_, value)| value);
        let Ok(count) = value("count").map_or(Ok(1), |count| count.parse::<u32>()) else {
            return respond(out, 400, "count must be a whole number\n");
        };
        match prices::quote(value("item").as_deref().unwrap_or("apple"), count) {
            Ok(Price { item, total_cents, .. }) => respond(
                out,
                200,
                &format!("{count} x {item}: {}.{:02}\n", total_cents / 100, total_cents % 100),
            ),
            Err(why) => respond(out, 422, &format!("No price: {why}\n")),
        }
    }
}

fn respond(out: ResponseOutparam, status: u16, text: &str) {
    let headers = [("content-type".to_owned(), b"text/plain; charset=utf-8".to_vec())];
    let response = OutgoingResponse::new(Fields::from_list(&headers).expect("the header is valid"));
    response.set_status_code(status).expect("the status is valid");
    let body = response.body().expect("the body is taken once");
    ResponseOutparam::set(out, Ok(response));
    // A write fails only if the client has gone.
    let _ = body.write().expect("the stream is taken once").write_all(text.as_bytes());
    let _ = OutgoingBody::finish(body, None);
}
