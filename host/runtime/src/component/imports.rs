//! Who serves each import of a component: WASI, an extension, or another actor.

use std::collections::BTreeSet;
use std::sync::Arc;

use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::Failed;
use espalier_protocol::shape::{self, InterfaceTypes, Name};
use espalier_protocol::text::excerpt;
use wasmtime::component::types::{ComponentFunc, ComponentItem};
use wasmtime::component::{Component, InstancePre, LinkerInstance, Type, Val};
use wasmtime::{Engine, Result};

use super::{State, types, values};
use crate::context::Context;
use crate::engine::describe;
use crate::extension::{Extension, Import};
use crate::{HostCall, LoadError};

pub(crate) type Linker = wasmtime::component::Linker<State>;

/// The packages that Wasmtime serves, in any version 0.2.
const WASI: [&str; 7] =
    ["wasi:cli", "wasi:clocks", "wasi:filesystem", "wasi:http", "wasi:io", "wasi:random", "wasi:sockets"];

pub(crate) fn linker(engine: &Engine) -> Result<Linker> {
    let mut linker = Linker::new(engine);
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
    Ok(linker)
}

enum Server {
    Wasmtime,
    Extension(Import),
    Actor,
}

fn server(import: &str, extensions: &[&dyn Extension]) -> Result<Server, LoadError> {
    let name = Name::new(import);
    if WASI.contains(&name.package()) && name.version.starts_with("0.2.") && !name.version.contains('-') {
        return Ok(Server::Wasmtime);
    }
    let imports = || extensions.iter().flat_map(|extension| extension.imports());
    if let Some(known) = imports().find(|known| Name::new(known.name).fits(name)) {
        return Ok(Server::Extension(*known));
    }
    let package = |known: &Import| Name::new(known.name).package();
    let siblings: Vec<&str> =
        imports().filter(|known| package(known) == name.package()).map(|known| known.name).collect();
    let served = if !siblings.is_empty() {
        siblings.join(", ")
    } else if import.starts_with("wasi:") {
        let packages = Vec::from_iter(BTreeSet::from_iter(imports().map(package)));
        format!("version 0.2 of {}, and {}", WASI.join(", "), packages.join(", "))
    } else {
        return Ok(Server::Actor);
    };
    Err(LoadError::Interface(format!(
        "it imports {}, which hosts do not serve; they serve {served}",
        excerpt(import, 200)
    )))
}

/// Why `import` is refused, if it is one that the hosts of wasmCloud 1.x serve themselves.
fn unserved_by_hosts(import: &str) -> Option<String> {
    let instead = match Name::new(import).package() {
        "wasmcloud:bus" => {
            "remove the import and its calls to set-link-name. An import takes the link called default, and \
             wasi:keyvalue's open(name) takes the link of that name"
        }
        "wasmcloud:secrets" => {
            "import wasi:config/store, which has the secrets that a manifest gives a component"
        }
        _ => return None,
    };
    Some(format!(
        "it imports {}, which only the hosts of wasmCloud 1.x serve; {instead}",
        excerpt(import, 200)
    ))
}

/// Fails if the name alone shows that nobody can serve the import.
pub(crate) fn check_import(name: &str, extensions: &[&dyn Extension]) -> Result<(), LoadError> {
    server(name, extensions).map(drop)
}

/// Serves every import of `component`, and notes in `shape` those that go to other actors.
pub(super) fn link(
    component: &Component,
    base: &Linker,
    extensions: &[&dyn Extension],
    shape: &mut InterfaceTypes,
) -> Result<InstancePre<State>, LoadError> {
    let failed = |error: wasmtime::Error| {
        LoadError::Interface(format!(
            "it imports something that hosts do not serve in that form: {}",
            describe(&error)
        ))
    };
    let mut linker = base.clone();
    let engine = component.engine();
    for (name, import) in component.component_type().imports(engine) {
        match (server(name, extensions)?, import.ty) {
            (Server::Wasmtime, _) | (_, ComponentItem::Type(_)) => {}
            (Server::Extension(Import { define, .. }), _) => {
                linker.instance(name).and_then(|mut it| define(&mut it)).map_err(failed)?
            }
            (Server::Actor, ComponentItem::ComponentInstance(instance)) if name.contains('/') => {
                let interface =
                    types::interface(instance.exports(engine).map(|(name, item)| (name, item.ty)));
                // A resource that it only borrows from another import is no concern, unless a function passes it.
                shape::check_resources(name, &interface)
                    .map_err(|why| LoadError::Interface(unserved_by_hosts(name).unwrap_or(why)))?;
                let mut defined = linker.instance(name).map_err(failed)?;
                for function in interface.functions.keys() {
                    define_link(&mut defined, name, function).map_err(failed)?;
                }
                shape.imports.extend((!interface.functions.is_empty()).then(|| (name.to_owned(), interface)));
            }
            (Server::Actor, _) => {
                return Err(LoadError::Interface(format!(
                    "it imports {name}, which no link can name; import it from an interface of a package"
                )));
            }
        }
    }
    linker.instantiate_pre(component).map_err(failed)
}

/// An imported function that another actor serves.
struct Linked {
    interface: String,
    /// Its operation, if that actor is a component.
    typed: String,
    /// Its operation, if that actor is a classic one.
    classic: String,
}

fn define_link(instance: &mut LinkerInstance<'_, State>, interface: &str, function: &str) -> Result<()> {
    let Name { path, version } = Name::new(interface);
    let service = path.rsplit('/').next().unwrap_or(path);
    let linked = Arc::new(Linked {
        interface: path.to_owned(),
        typed: format!("{path}.{function}{}{version}", if version.is_empty() { "" } else { "@" }),
        classic: format!("{}.{}", values::joined(service, true), values::joined(function, true)),
    });
    instance.func_new_async(function, move |store, signature, arguments, results| {
        let linked = linked.clone();
        let context = store.data().context().clone();
        Box::new(async move {
            if let (Some(result), [slot]) = (linked.call(&context, &signature, arguments).await?, results) {
                *slot = result;
            }
            Ok(())
        })
    })
}

impl Linked {
    /// A failure is the function's own error if that is a string, and otherwise traps the guest.
    async fn call(
        &self,
        context: &Context,
        signature: &ComponentFunc,
        arguments: &[Val],
    ) -> Result<Option<Val>, CallError> {
        let is_classic = context.host.is_classic(&self.interface);
        let operation = if is_classic { &self.classic } else { &self.typed };
        let request = HostCall::new(&self.interface, operation, values::write_arguments(arguments)?);
        let read = |kind: Option<Type>, reply: &[u8]| {
            kind.map(|kind| values::read(&kind, reply, &context.limits().guest_values)).transpose().map_err(
                |why| {
                    Failed.because(format!("the reply to {} is not of the imported type: {why}", self.typed))
                },
            )
        };
        match (context.send(request).await, signature.results().next()) {
            (Ok(reply), Some(Type::Result(kind))) if is_classic => {
                Ok(Some(Val::Result(Ok(read(kind.ok(), &reply)?.map(Box::new)))))
            }
            (Ok(reply), kind) => read(kind, &reply),
            (Err(error), Some(Type::Result(kind))) if matches!(kind.err(), Some(Type::String)) => {
                Ok(Some(Val::Result(Err(Some(Val::String(error.message).into())))))
            }
            (Err(error), _) => Err(error),
        }
    }
}
