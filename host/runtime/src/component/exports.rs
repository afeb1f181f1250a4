//! Calls to the functions that a component exports. An operation's spelling says how its values are written.
//!
//! | Operation | Caller | Values |
//! |---|---|---|
//! | `example:shop/prices.quote@0.1.0` | a component | msgpack |
//! | `Prices.Quote` | a classic actor | msgpack, and a `result` is the call's own |
//! | `quote()` | a person | WAVE |

use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::shape::{InterfaceTypes, Name};
use espalier_protocol::text::excerpt;
use espalier_protocol::{CallError, CallResult};
use wasmtime::Store;
use wasmtime::component::types::ComponentItem;
use wasmtime::component::{Component, ComponentExportIndex, Instance, Type, Val};

use super::{ComponentGuest, State, types, values, wave};
use crate::context::InstanceData;

pub(super) struct Function {
    /// With its version. It is empty for a function outside any.
    interface: String,
    pub name: String,
    pub signature: String,
    pub parameters: Vec<(String, Type)>,
    has_result: bool,
    pub index: ComponentExportIndex,
}

/// The functions whose values can leave an instance.
pub(super) struct Exports(Vec<Function>);

impl Exports {
    /// Also notes every export in `shape`.
    pub fn of(component: &Component, shape: &mut InterfaceTypes) -> Self {
        let engine = component.engine();
        let declared = component.component_type();
        let top: Vec<_> = declared.exports(engine).map(|(name, item)| (name.to_owned(), item.ty)).collect();
        let inner = top.iter().filter_map(|(name, item)| {
            let ComponentItem::ComponentInstance(instance) = item else { return None };
            Some((
                name.as_str(),
                instance.exports(engine).map(|(name, item)| (name.to_owned(), item.ty)).collect(),
            ))
        });
        let mut functions = Vec::new();
        for (interface, items) in inner.chain([("", top.clone())]) {
            let described = types::interface(items.iter().map(|(name, item)| (name.as_str(), item.clone())));
            let parent = component.get_export_index(None, interface);
            functions.extend(items.into_iter().filter_map(|(name, item)| {
                let ComponentItem::ComponentFunc(function) = item else { return None };
                Some(Function {
                    interface: interface.to_owned(),
                    signature: described.functions.get(&name)?.clone(),
                    parameters: function.params().map(|(name, kind)| (name.to_owned(), kind)).collect(),
                    has_result: function.results().len() > 0,
                    index: component.get_export_index(parent.as_ref(), &name)?,
                    name,
                })
            }));
            if !interface.is_empty() || !described.functions.is_empty() {
                shape.exports.insert(interface.to_owned(), described);
            }
        }
        Self(functions)
    }

    /// The function that `operation` means. Its interface may be left out, or be only the name's last part.
    pub fn find(&self, operation: &str) -> Result<&Function, CallError> {
        let Name { path, version } = Name::new(operation.trim_end_matches("()"));
        let (interface, name) = path.rsplit_once('.').unwrap_or(("", path));
        let is_meant = |function: &&Function| {
            let own = Name::new(&function.interface);
            let short = own.path.rsplit('/').next().unwrap_or_default();
            values::is_same_name(&function.name, name)
                && (interface.is_empty()
                    || own.fits(Name { path: interface, version })
                    || values::is_same_name(short, interface))
        };
        let mut found: Vec<&Function> = self.0.iter().filter(is_meant).collect();
        let is_exact = |function: &&Function| {
            function.name == name && Name::new(&function.interface) == Name { path: interface, version }
        };
        if let Some(exact) = found.iter().copied().find(is_exact) {
            return Ok(exact);
        }
        let problem = match found[..] {
            [only] => return Ok(only),
            [] => "no function",
            _ => "more than one function",
        };
        if found.is_empty() {
            found.extend(&self.0);
        }
        let names: Vec<String> =
            found.iter().map(|function| function.whole_name() + &function.signature).collect();
        let names =
            if names.is_empty() { "none that takes plain values".to_owned() } else { names.join("; ") };
        Err(BadRequest.because(format!(
            "the component exports {problem} called {:?}; it has {}",
            excerpt(operation, 200),
            excerpt(&names, 2000)
        )))
    }
}

impl Function {
    fn whole_name(&self) -> String {
        match Name::new(&self.interface) {
            Name { path: "", .. } => self.name.clone(),
            Name { path, version: "" } => format!("{path}.{}", self.name),
            Name { path, version } => format!("{path}.{}@{version}", self.name),
        }
    }

    pub fn bad_arguments(&self, why: &str) -> CallError {
        BadRequest.because(format!(
            "the arguments do not fit {}{}\n{}",
            self.name,
            self.signature,
            excerpt(why, 300)
        ))
    }

    pub async fn call(
        &self,
        instance: Instance,
        store: &mut Store<State>,
        arguments: &[Val],
    ) -> wasmtime::Result<Option<Val>> {
        let Some(function) = instance.get_func(&mut *store, self.index) else {
            wasmtime::bail!("an export of the component is missing from its instance");
        };
        let mut result = self.has_result.then_some(Val::Bool(false));
        function.call_async(store, arguments, result.as_mut_slice()).await?;
        Ok(result)
    }
}

impl ComponentGuest {
    pub(super) async fn call_export(&self, common: InstanceData, function: &Function) -> CallResult {
        let call = &common.context.call;
        let is_wave = call.operation.ends_with("()");
        let is_classic = !call.operation.contains('/');
        let arguments = match is_wave {
            true => wave::read(
                function,
                str::from_utf8(&call.body).map_err(|_| function.bad_arguments("they are not text"))?,
            )?,
            false => values::read_arguments(
                &function.parameters,
                &call.body,
                &common.context.limits().guest_values,
            )
            .map_err(|why| function.bad_arguments(&why))?,
        };
        let mut checkout = self.checkout(common);
        let result = async {
            function.call(self.instance(&mut checkout).await?, &mut checkout.store, &arguments).await
        }
        .await;
        let common = &checkout.store.data().common;
        let outcome = match result.map_err(|error| common.trapped(&error))? {
            result if is_wave => Ok(wave::write(result.as_ref()).into()),
            Some(Val::Result(Ok(value))) if is_classic => values::write(value.as_deref()),
            Some(Val::Result(Err(error))) if is_classic => Err(match error.as_deref() {
                Some(Val::String(text)) => common.reported(text),
                other => common.reported(&wave::write(other)),
            }),
            result => values::write(result.as_ref()),
        };
        checkout.give_back();
        outcome
    }
}
