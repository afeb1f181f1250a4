//! The nine functions that a classic actor imports.
//!
//! Every range that a guest names is checked against its memory before anything is allocated.

use std::ops::Range;

use bytes::Bytes;
use espalier_protocol::CallErrorKind::{TooLarge, Trapped};
use espalier_protocol::CallResult;
use espalier_protocol::logs::Channel;
use wasmtime::{Caller, Extern, Linker, Result};

use super::State;
use crate::HostCall;
use crate::context::Context;

/// No link name, contract, alias or operation is longer.
const MAX_NAME: u32 = 512;
const MAX_ERROR: usize = 16 << 10;

type Guest<'a> = Caller<'a, State>;
/// The start and length of the binding, the namespace, the operation and the body.
type HostCallArguments = (u32, u32, u32, u32, u32, u32, u32, u32);

pub(crate) fn add_to_linker(linker: &mut Linker<State>) -> Result<()> {
    for module in ["wasmbus", "wapc"] {
        linker.func_wrap(module, "__guest_request", guest_request)?;
        linker.func_wrap(module, "__guest_response", guest_response)?;
        linker.func_wrap(module, "__guest_error", guest_error)?;
        linker.func_wrap(module, "__console_log", console_log)?;
        linker.func_wrap_async(module, "__host_call", |guest, arguments| {
            Box::new(host_call(guest, arguments))
        })?;
        add_getter(linker, module, "__host_response", |result| result.as_deref().unwrap_or_default())?;
        add_getter(linker, module, "__host_error", |result| {
            result.as_ref().err().map_or(&[], |error| error.message.as_bytes())
        })?;
    }
    Ok(())
}

/// Adds `name`, which copies one `part` of the latest call's outcome, and `name_len`, its size.
fn add_getter(
    linker: &mut Linker<State>,
    module: &str,
    name: &str,
    part: fn(&CallResult) -> &[u8],
) -> Result<()> {
    linker.func_wrap(module, &format!("{name}_len"), move |guest: Guest| {
        part(&guest.data().host_result).len() as u32
    })?;
    linker.func_wrap(module, name, move |mut guest: Guest, start: u32| {
        let (memory, state) = memory_and_state(&mut guest)?;
        write(memory, start, part(&state.host_result))
    })?;
    Ok(())
}

fn guest_request(mut guest: Guest, operation: u32, body: u32) -> Result<()> {
    let (memory, state) = memory_and_state(&mut guest)?;
    let call = &state.common.context.call;
    write(memory, operation, call.operation.as_bytes())?;
    write(memory, body, &call.body)
}

fn guest_response(mut guest: Guest, start: u32, length: u32) -> Result<()> {
    let (memory, state) = memory_and_state(&mut guest)?;
    state.response = read_body(memory, start, length, &state.common.context)?;
    Ok(())
}

fn guest_error(mut guest: Guest, start: u32, length: u32) -> Result<()> {
    let (memory, state) = memory_and_state(&mut guest)?;
    let text = read(memory, start, length)?;
    state.error = String::from_utf8_lossy(&text[..text.len().min(MAX_ERROR)]).into_owned();
    Ok(())
}

fn console_log(mut guest: Guest, start: u32, length: u32) -> Result<()> {
    let (memory, state) = memory_and_state(&mut guest)?;
    state.common.context.say(Channel::Info, read(memory, start, length)?);
    Ok(())
}

async fn host_call(mut guest: Guest<'_>, arguments: HostCallArguments) -> Result<u32> {
    let (
        binding,
        binding_length,
        namespace,
        namespace_length,
        operation,
        operation_length,
        body,
        body_length,
    ) = arguments;
    let (memory, State { common, host_result, .. }) = memory_and_state(&mut guest)?;
    let request = HostCall {
        binding: read_name(memory, binding, binding_length)?,
        namespace: read_name(memory, namespace, namespace_length)?,
        operation: read_name(memory, operation, operation_length)?,
        body: read_body(memory, body, body_length, &common.context)?,
        streams: None,
    };
    let mut extensions = common.context.settings.extensions.iter();
    *host_result = match extensions.find_map(|extension| extension.serve_module(&request, &common.context)) {
        Some(result) => common.context.remember(result),
        None => common.context.send(request).await,
    };
    Ok(host_result.is_ok().into())
}

fn memory_and_state<'a>(guest: &'a mut Guest) -> Result<(&'a mut [u8], &'a mut State)> {
    let export = guest.data().memory;
    match export.and_then(|export| guest.get_module_export(&export)) {
        Some(Extern::Memory(memory)) => Ok(memory.data_and_store_mut(guest)),
        _ => Err(Trapped.because("it exports no memory, or a shared one, which hosts do not support").into()),
    }
}

fn range(memory: &[u8], start: u32, length: usize) -> Result<Range<usize>> {
    // Guests give any address at all for an empty buffer.
    let start = if length == 0 { 0 } else { start as usize };
    match start.checked_add(length).filter(|end| *end <= memory.len()) {
        Some(end) => Ok(start..end),
        None => {
            let size = memory.len();
            let reason =
                format!("it passed a bad pointer: {length} bytes at {start}, in a memory of {size} bytes");
            Err(Trapped.because(reason).into())
        }
    }
}

fn read(memory: &[u8], start: u32, length: u32) -> Result<&[u8]> {
    Ok(&memory[range(memory, start, length as usize)?])
}

fn read_body(memory: &[u8], start: u32, length: u32, context: &Context) -> Result<Bytes> {
    let body = read(memory, start, length)?;
    let limit = &context.limits().body;
    if body.len() > limit.get() {
        return Err(TooLarge
            .because(format!("it gave a body of {length} bytes, and the limit is {limit}"))
            .into());
    }
    Ok(Bytes::copy_from_slice(body))
}

fn read_name(memory: &[u8], start: u32, length: u32) -> Result<String> {
    match str::from_utf8(read(memory, start, length.min(MAX_NAME))?) {
        Ok(name) if length <= MAX_NAME => Ok(name.to_owned()),
        _ => Err(Trapped
            .because(format!("it made a call with a name that is not UTF-8, or is over {MAX_NAME} bytes"))
            .into()),
    }
}

fn write(memory: &mut [u8], start: u32, bytes: &[u8]) -> Result<()> {
    let range = range(memory, start, bytes.len())?;
    memory[range].copy_from_slice(bytes);
    Ok(())
}
