//! An actor as a classic wasmCloud user would write it, on the published SDK and interface crates.

use serde::Serialize;
use wasmbus_rpc::actor::prelude::*;
use wasmbus_rpc::common::{deserialize, serialize};
use wasmcloud_interface_httpserver::{HttpRequest, HttpResponse, HttpServer, HttpServerReceiver};
use wasmcloud_interface_logging::info;
use wasmcloud_interface_numbergen::{generate_guid, random_in_range};

#[derive(Default, Actor, HealthResponder)]
#[services(Actor, HttpServer)]
struct Classic;

#[derive(Serialize)]
struct Visitor<'a> {
    name: &'a str,
}

#[async_trait]
impl HttpServer for Classic {
    async fn handle_request(&self, context: &Context, request: &HttpRequest) -> RpcResult<HttpResponse> {
        info!("classic actor serves {}", request.path);
        let argument = serialize(&Visitor { name: &request.query_string })?;
        let message = Message { method: "Greeter.Greet", arg: argument.into() };
        let greeting: String =
            deserialize(&WasmHost::to_actor("greeter")?.send(context, message, None).await?)?;
        let body = format!("{greeting} {} {}", random_in_range(7, 7).await?, generate_guid().await?);
        Ok(HttpResponse { body: body.into_bytes(), ..HttpResponse::default() })
    }
}
