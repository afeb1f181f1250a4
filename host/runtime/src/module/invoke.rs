//! Calling any exported function of a module, with numbers as text.

use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::text::excerpt;
use wasmtime::{ExternType, Instance, Module, Store, Val, ValType};

use super::State;

/// The arguments in `text`, which commas part, for the export `name`.
pub(super) fn arguments(module: &Module, name: &str, text: &str) -> Result<Vec<Val>, CallError> {
    let Some(ExternType::Func(signature)) = module.get_export(name) else {
        let functions = module.exports().filter(|export| export.ty().func().is_some());
        let names = functions.map(|export| export.name()).collect::<Vec<_>>().join(", ");
        return Err(
            BadRequest.because(format!("it exports no function {name:?}; it has: {}", excerpt(&names, 1000)))
        );
    };
    let words: Vec<&str> = text.split(',').map(str::trim).filter(|word| !word.is_empty()).collect();
    let numbers = signature.params().zip(&words).map(|(kind, word)| number(&kind, word));
    numbers.collect::<Option<Vec<Val>>>().filter(|_| words.len() == signature.params().len()).ok_or_else(
        || {
            let kinds: Vec<String> = signature.params().map(|kind| kind.to_string()).collect();
            BadRequest.because(format!(
                "{name} takes ({}), which ({}) does not fit",
                kinds.join(", "),
                excerpt(text, 200)
            ))
        },
    )
}

fn number(kind: &ValType, word: &str) -> Option<Val> {
    let hex = word.strip_prefix("0x").or(word.strip_prefix("0X"));
    let whole = || hex.map_or_else(|| word.parse(), |digits| i64::from_str_radix(digits, 16)).ok();
    match kind {
        ValType::I32 => whole()?.try_into().ok().map(Val::I32),
        ValType::I64 => whole().map(Val::I64),
        ValType::F32 => word.parse::<f32>().ok().map(Val::from),
        ValType::F64 => word.parse::<f64>().ok().map(Val::from),
        _ => None,
    }
}

pub(super) async fn call(
    store: &mut Store<State>,
    instance: Instance,
    name: &str,
    arguments: &[Val],
) -> wasmtime::Result<Vec<String>> {
    let Some(function) = instance.get_func(&mut *store, name) else {
        wasmtime::bail!("an export of the module is missing from its instance");
    };
    let mut results = vec![Val::I32(0); function.ty(&*store).results().len()];
    function.call_async(store, arguments, &mut results).await?;
    let text = |result: &Val| match result {
        Val::I32(number) => number.to_string(),
        Val::I64(number) => number.to_string(),
        Val::F32(bits) => f32::from_bits(*bits).to_string(),
        Val::F64(bits) => f64::from_bits(*bits).to_string(),
        Val::V128(bits) => bits.as_u128().to_string(),
        _ => "<reference>".to_owned(),
    };
    Ok(results.iter().map(text).collect())
}
