//! What WASI gives an instance: as a program, as a command that serves a call, or as any other guest.

use std::path::PathBuf;
use std::sync::Arc;

use espalier_protocol::CallError;
use espalier_protocol::CallErrorKind::BadRequest;
use espalier_protocol::logs::Channel;
use wasmtime_wasi::p2::pipe::{MemoryInputPipe, MemoryOutputPipe};
use wasmtime_wasi::{FsPerms, WasiCtxBuilder};

use crate::context::Context;
use crate::log::LogStream;

/// The exit status of a program that trapped, as for a process that aborts.
pub const TRAPPED: i32 = 134;

/// How a guest is run by itself, with no deadline.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Launch {
    /// Its name, and then its arguments.
    pub args: Vec<String>,
    /// Whether it has this process's standard streams. Otherwise it has no input, and its output is logged.
    pub is_attached: bool,
    /// Directories that it may read and write, each with the path that it knows them by.
    pub directories: Vec<(PathBuf, String)>,
    /// An export to call in place of its entry: a call in WAVE, or a name that the arguments are for.
    pub invoke: Option<String>,
}

/// How a run ended, if not by a trap.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exit {
    /// Its exit status.
    pub status: i32,
    /// What an invoked export returned, as text.
    pub results: Vec<String>,
}

impl Exit {
    pub(crate) fn with_status(status: i32) -> Self {
        Self { status, results: Vec::new() }
    }
}

/// Clocks, randomness and the operator's variables, with output to the log, and no files or sockets.
pub(crate) fn sandbox(context: &Arc<Context>) -> WasiCtxBuilder {
    let mut wasi = WasiCtxBuilder::new();
    // Nothing can interrupt a host function, so no one request may keep its thread for long.
    wasi.max_random_size(256 << 10).allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
    wasi.stdout(LogStream::new(context, Channel::Stdout)).stderr(LogStream::new(context, Channel::Stderr));
    wasi.envs(&context.host.variables());
    wasi
}

/// Hands the call to a command as its argument and input. The pipe gets what it prints.
pub(crate) fn for_call(context: &Arc<Context>) -> (WasiCtxBuilder, MemoryOutputPipe) {
    let mut wasi = sandbox(context);
    let output = MemoryOutputPipe::new(context.limits().body.get());
    wasi.args(&["actor", &context.call.operation]);
    wasi.stdin(MemoryInputPipe::new(context.call.body.clone())).stdout(output.clone());
    (wasi, output)
}

impl Launch {
    pub(crate) fn wasi(&self, context: &Arc<Context>) -> Result<WasiCtxBuilder, CallError> {
        let mut wasi = sandbox(context);
        wasi.args(&self.args);
        if self.is_attached {
            // It shares its threads with no other guest.
            wasi.inherit_stdio().max_random_size(64 << 20);
        }
        for (directory, name) in &self.directories {
            wasi.preopened_dir(directory, name, FsPerms::ReadWrite).map_err(|error| {
                BadRequest.because(format!("cannot open the directory {}: {error}", directory.display()))
            })?;
        }
        Ok(wasi)
    }

    /// The name of the export to invoke, and its arguments joined by commas.
    pub(crate) fn invocation(&self) -> Option<(&str, String)> {
        let invoke = self.invoke.as_deref()?.trim();
        Some(match invoke.strip_suffix(')').and_then(|call| call.split_once('(')) {
            Some((name, arguments)) => (name.trim(), arguments.to_owned()),
            None => (invoke, self.args.get(1..).unwrap_or_default().join(", ")),
        })
    }
}
