//! HTTP requests. The actor needs the claim `wasmcloud:httpclient`.
//!
//! ```
//! use espalier_actor::httpclient::{HttpClient, HttpResponse, Request};
//!
//! let host = espalier_actor::testing::Host::new();
//! host.on_http(|request| Ok(HttpResponse::new(201, "text/plain", request.body)));
//!
//! let request = Request::new("POST", "https://example.com/pears").body("ripe");
//! assert_eq!(HttpClient::new().send(&request)?.body, b"ripe");
//! # Ok::<(), espalier_actor::Error>(())
//! ```

pub use espalier_contracts::httpclient::*;

use crate::Result;
use crate::call::client;

client! {
    /// An HTTP client. A status of 400 or more is a response like any other.
    HttpClient for CONTRACT
}

impl HttpClient<'_> {
    /// Makes `request`, following redirects.
    pub fn send(self, request: &Request) -> Result<HttpResponse> {
        self.call(REQUEST, request)
    }

    /// Makes a GET with no headers.
    pub fn get(self, url: &str) -> Result<HttpResponse> {
        self.send(&Request::new("GET", url))
    }
}
