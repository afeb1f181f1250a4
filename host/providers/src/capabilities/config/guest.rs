//! `wasi:config`, served from what the guest's host has for it.

use bytes::Bytes;
use espalier_runtime::extension::{Extension, Import, State};
use wasmtime::Result;

use self::bindings::wasi::config::store as config;

mod bindings {
    wasmtime::component::bindgen!({
        path: "../providers/src/capabilities/config/config.wit",
        world: "wasi:config/imports",
        imports: { default: async | trappable },
    });
}

pub struct GuestSide;

impl Extension for GuestSide {
    fn imports(&self) -> &[Import] {
        espalier_runtime::imports! {
            "wasi:config/runtime@0.2.0-draft" => config,
            "wasi:config/store@0.2.0-rc.1" => config,
        }
    }
}

fn text((key, value): (String, Bytes)) -> Result<(String, String), config::Error> {
    match String::from_utf8(value.into()) {
        Ok(value) => Ok((key, value)),
        Err(_) => Err(config::Error::Upstream(format!("the value of {key} is not UTF-8 text"))),
    }
}

impl config::Host for State {
    async fn get(&mut self, key: String) -> Result<Result<Option<String>, config::Error>> {
        let entry = self.context().host.config().into_iter().find(|(known, _)| *known == key);
        Ok(entry.map(|entry| text(entry).map(|(_, value)| value)).transpose())
    }

    async fn get_all(&mut self) -> Result<Result<Vec<(String, String)>, config::Error>> {
        let mut entries = self.context().host.config();
        entries.sort();
        Ok(entries.into_iter().map(text).collect())
    }
}
