//! Values as people write them: WAVE, the WebAssembly value encoding.

use espalier_protocol::CallError;
use wasmtime::component::Val;
use wasmtime::component::wasm_wave::lex::{Lexer, Token};
use wasmtime::component::wasm_wave::untyped::UntypedFuncCall;

use super::exports::Function;

/// The parser recurses, and no WIT type nests more deeply.
const MAX_NESTING: usize = 100;
const MAX_TEXT: usize = 4 << 20;

/// The arguments for `function` in `text`, which commas part.
pub(super) fn read(function: &Function, text: &str) -> Result<Vec<Val>, CallError> {
    if text.len() > MAX_TEXT || nesting(text) > MAX_NESTING {
        return Err(function
            .bad_arguments(&format!("WAVE may have {} MiB, and nest {MAX_NESTING} deep", MAX_TEXT >> 20)));
    }
    let call = format!("f({text}\n)");
    let kinds = function.parameters.iter().map(|(_, kind)| kind);
    UntypedFuncCall::parse(&call).and_then(|call| call.to_wasm_params(kinds)).map_err(|error| {
        let detail = error.detail().map(|detail| format!(" ({detail})")).unwrap_or_default();
        let place = call.get(error.span()).unwrap_or_default().replace('\n', "");
        function
            .bad_arguments(&format!("{}{detail} at `{place}`; a string needs its own quotes", error.kind()))
    })
}

fn nesting(text: &str) -> usize {
    let depths = Lexer::new(text).flatten().scan(0usize, |depth, token| {
        match token {
            Token::ParenOpen | Token::BracketOpen | Token::BraceOpen => *depth += 1,
            Token::ParenClose | Token::BracketClose | Token::BraceClose => *depth = depth.saturating_sub(1),
            _ => {}
        }
        Some(*depth)
    });
    depths.max().unwrap_or(0)
}

/// No value is no text.
pub(super) fn write(value: Option<&Val>) -> String {
    value.map(|value| value.to_wave().unwrap_or_else(|error| format!("<{error}>"))).unwrap_or_default()
}
