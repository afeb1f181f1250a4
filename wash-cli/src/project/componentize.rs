//! From the core module that a compiler makes to a component.

use anyhow::{Context, Result};
use espalier_claims::module::Interfaces;
use espalier_protocol::shape::Name;
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME as PREVIEW1,
    WASI_SNAPSHOT_PREVIEW1_COMMAND_ADAPTER as COMMAND_ADAPTER,
    WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER as REACTOR_ADAPTER,
};
use wasmparser::{Parser, Payload};
use wit_component::{ComponentEncoder, StringEncoding, embed_component_metadata};
use wit_parser::Resolve;

use super::{Project, Target};

/// What a core module says of itself.
#[derive(Default)]
struct Signs {
    is_command: bool,
    is_classic: bool,
    /// Whether its bindings have put their world into it.
    has_world: bool,
}

impl Signs {
    fn of(module: &[u8]) -> Result<Self> {
        let mut signs = Self::default();
        for payload in Parser::new(0).parse_all(module) {
            match payload? {
                Payload::ExportSection(exports) => {
                    for export in exports {
                        let name = export?.name;
                        signs.is_command |= name == "_start";
                        signs.is_classic |= name == "__guest_call";
                    }
                }
                Payload::CustomSection(section) => {
                    signs.has_world |= section.name().starts_with("component-type")
                }
                _ => {}
            }
        }
        Ok(signs)
    }
}

/// Whether `wasm` only runs by itself, and serves no calls.
pub fn is_program(wasm: &[u8]) -> bool {
    match Interfaces::of(wasm) {
        Some(Interfaces { exports, .. }) => {
            matches!(&exports[..], [only] if Name::new(only).path == "wasi:cli/run")
        }
        None => Signs::of(wasm).is_ok_and(|signs| signs.is_command && !signs.is_classic),
    }
}

impl Project {
    /// `wasm` as a component, unless it is one already, or is meant to be a module.
    pub(super) fn componentize(&self, mut wasm: Vec<u8>) -> Result<Vec<u8>> {
        if Parser::is_component(&wasm) {
            return Ok(wasm);
        }
        let signs = Signs::of(&wasm).context("the build's result is not WebAssembly")?;
        let has_interfaces = signs.has_world || self.world.is_some() || self.target == Some(Target::Preview2);
        if self.is_classic || signs.is_classic || !has_interfaces {
            return Ok(wasm);
        }
        if let Some(world) = self.world.as_deref().filter(|_| !signs.has_world) {
            let mut resolve = Resolve::default();
            let (package, _) = resolve.push_path(&self.wit)?;
            let world = resolve.select_world(&[package], Some(world))?;
            embed_component_metadata(&mut wasm, &resolve, world, StringEncoding::UTF8)?;
        }
        let adapter = if signs.is_command { COMMAND_ADAPTER } else { REACTOR_ADAPTER };
        let encode =
            || ComponentEncoder::default().validate(true).module(&wasm)?.adapter(PREVIEW1, adapter)?.encode();
        encode().context("the module does not fit its WIT world")
    }
}
