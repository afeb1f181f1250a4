//! The `wasi:http` component that `wasmtime serve` runs in the benchmark. It answers as the
//! `hello` example does.

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam};

const BODY: &[u8] = b"Hello from Espalier!\n";

struct Hello;

impl Guest for Hello {
    fn handle(_: IncomingRequest, out: ResponseOutparam) {
        let headers = [("content-type".to_owned(), b"text/plain; charset=utf-8".to_vec())];
        let response = OutgoingResponse::new(Fields::from_list(&headers).expect("the header is valid"));
        let body = response.body().expect("the body is taken once");
        ResponseOutparam::set(out, Ok(response));
        // A failed write means that the client has gone.
        let _ = body.write().expect("the stream is taken once").blocking_write_and_flush(BODY);
        let _ = OutgoingBody::finish(body, None);
    }
}

wasip2::http::proxy::export!(Hello);
