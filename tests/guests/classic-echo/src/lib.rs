//! For benchmarks: an actor on the published classic SDK that describes each request in JSON.

use wasmbus_rpc::actor::prelude::*;
use wasmcloud_interface_httpserver::{HttpRequest, HttpResponse, HttpServer, HttpServerReceiver};

#[derive(Default, Actor, HealthResponder)]
#[services(Actor, HttpServer)]
struct Echo;

#[async_trait]
impl HttpServer for Echo {
    async fn handle_request(&self, _: &Context, request: &HttpRequest) -> RpcResult<HttpResponse> {
        let HttpRequest { method, path, query_string, body, .. } = request;
        let echo =
            serde_json::json!({ "method": method, "path": path, "query_string": query_string, "body": body });
        Ok(HttpResponse { body: echo.to_string().into_bytes(), ..HttpResponse::default() })
    }
}
