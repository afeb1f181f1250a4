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
struct ModuleFacts {
    is_command: bool,
    is_classic: bool,
    /// Whether its bindings have put their world into it.
    has_world: bool,
}

impl ModuleFacts {
    fn of(module: &[u8]) -> Result<Self> {
        let mut facts = Self::default();
        for payload in Parser::new(0).parse_all(module) {
            match payload? {
                Payload::ExportSection(exports) => {
                    for export in exports {
                        let name = export?.name;
                        facts.is_command |= name == "_start";
                        facts.is_classic |= name == "__guest_call";
                    }
                }
                Payload::CustomSection(section) => {
                    facts.has_world |= section.name().starts_with("component-type")
                }
                _ => {}
            }
        }
        Ok(facts)
    }
}

/// How a guest is meant to be run. At least one holds.
#[derive(Clone, Copy)]
pub struct Roles {
    /// It runs by itself, from its start to its end.
    pub is_program: bool,
    /// It serves calls.
    pub is_actor: bool,
}

impl Roles {
    pub fn of(wasm: &[u8]) -> Self {
        let Some(Interfaces { exports, .. }) = Interfaces::of(wasm) else {
            let is_program = ModuleFacts::of(wasm).is_ok_and(|facts| facts.is_command && !facts.is_classic);
            return Self { is_program, is_actor: !is_program };
        };
        // An export that belongs to no package is the compiler's own, such as `exports` from componentize-py.
        let (run, served): (Vec<&str>, Vec<&str>) = (exports.iter().map(|export| Name::new(export).path))
            .filter(|path| path.contains(':'))
            .partition(|path| *path == "wasi:cli/run");
        // Some engines export `run` from every HTTP component, whether it has a use or not.
        let is_program = !run.is_empty() && !served.contains(&"wasi:http/incoming-handler");
        Self { is_program, is_actor: !is_program || !served.is_empty() }
    }
}

impl Project {
    /// `wasm` as a component, unless it is one already, or is meant to be a module.
    pub(super) fn componentize(&self, mut wasm: Vec<u8>) -> Result<Vec<u8>> {
        if Parser::is_component(&wasm) {
            return Ok(wasm);
        }
        let facts = ModuleFacts::of(&wasm).context("the build's result is not WebAssembly")?;
        let has_interfaces = facts.has_world || self.world.is_some() || self.target == Some(Target::Preview2);
        if self.is_classic || facts.is_classic || !has_interfaces {
            return Ok(wasm);
        }
        if let Some(world) = self.world.as_deref().filter(|_| !facts.has_world) {
            let mut resolve = Resolve::default();
            let (package, _) = resolve.push_path(&self.wit)?;
            let world = resolve.select_world(&[package], Some(world))?;
            embed_component_metadata(&mut wasm, &resolve, world, StringEncoding::UTF8)?;
        }
        let adapter = if facts.is_command { COMMAND_ADAPTER } else { REACTOR_ADAPTER };
        let encode =
            || ComponentEncoder::default().validate(true).module(&wasm)?.adapter(PREVIEW1, adapter)?.encode();
        encode().context("the module does not fit its WIT world")
    }
}
