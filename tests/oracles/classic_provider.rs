//! A provider built on the published `wasmbus-rpc` 0.14, which does what the probe actor tells it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use wasmbus_rpc::common::{Transport, deserialize, serialize};
use wasmbus_rpc::core::{HealthCheckRequest, HealthCheckResponse};
use wasmbus_rpc::provider::ProviderTransport;
use wasmbus_rpc::provider::prelude::*;

#[derive(Clone, Default)]
struct Classic {
    links: Arc<Mutex<HashMap<String, LinkDefinition>>>,
    trouble: Arc<Mutex<Option<String>>>,
}

impl ProviderDispatch for Classic {}

#[async_trait]
impl ProviderHandler for Classic {
    async fn put_link(&self, link: &LinkDefinition) -> RpcResult<bool> {
        if link.values.contains_key("REFUSE") {
            return Err(RpcError::InvalidParameter(format!("cannot serve {:?}", link.values)));
        }
        if let Some(delay) = link.values.get("DELAY_MS") {
            println!("linking slowly");
            tokio::time::sleep(std::time::Duration::from_millis(delay.parse().unwrap())).await;
        }
        self.links.lock().unwrap().insert(link.actor_id.clone(), link.clone());
        println!("linked {}", link.actor_id);
        Ok(true)
    }

    async fn delete_link(&self, actor: &str) {
        println!("unlinking {actor}");
        self.links.lock().unwrap().remove(actor);
    }

    async fn health_request(&self, _: &HealthCheckRequest) -> RpcResult<HealthCheckResponse> {
        let message = self.trouble.lock().unwrap().clone();
        Ok(HealthCheckResponse { healthy: message.is_none(), message })
    }

    async fn shutdown(&self) -> Result<(), Infallible> {
        println!("leaving in good order");
        Ok(())
    }
}

#[async_trait]
impl MessageDispatch for Classic {
    async fn dispatch(&self, context: &Context, message: Message<'_>) -> RpcResult<Vec<u8>> {
        if message.method != "Probe.Do" {
            return Err(RpcError::MethodNotHandled(message.method.to_owned()));
        }
        let link = self.links.lock().unwrap()[context.actor.as_ref().unwrap()].clone();
        let instruction: String = deserialize(&message.arg)?;
        let (verb, rest) = instruction.split_once('/').unwrap_or((&instruction, ""));
        let call = async |link: &LinkDefinition, instruction: &str| {
            let message = Message { method: "Probe.Do", arg: serialize(&instruction)?.into() };
            deserialize::<String>(&ProviderTransport::new(link, None).send(context, message, None).await?)
        };
        serialize(&match verb {
            "say" => rest.to_owned(),
            "value" => link.values.get(rest).cloned().unwrap_or_default(),
            "pid" => std::process::id().to_string(),
            "host-data" => serde_json::to_string(&load_host_data()?).unwrap(),
            "variables" => std::env::vars().map(|(name, _)| name).collect(),
            "back" => call(&link, rest).await?,
            "twice" => call(&link, rest).await? + &call(&link, rest).await?,
            "links" => self.links.lock().unwrap().len().to_string(),
            "send" => {
                let text = "y".repeat(rest.parse().unwrap());
                (call(&link, &format!("say/{text}")).await? == text).to_string()
            }
            // Calls an actor that it may have no link to.
            "reach" => {
                let mut link = link;
                link.actor_id = rest.to_owned();
                call(&link, "say/reached").await?
            }
            "trouble" => {
                *self.trouble.lock().unwrap() = Some(rest.to_owned()).filter(|trouble| !trouble.is_empty());
                String::new()
            }
            "child" => {
                tokio::process::Command::new("/bin/sleep").arg("600").spawn()?.id().unwrap().to_string()
            }
            "flood" => {
                std::thread::spawn(|| (0..u64::MAX).for_each(|line| println!("flood {line}")));
                String::new()
            }
            "exit" => std::process::exit(7),
            _ => return Err(RpcError::InvalidParameter(instruction)),
        })
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    provider_main(Classic::default(), Some("classic".to_owned()))
}
