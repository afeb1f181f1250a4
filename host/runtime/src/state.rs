//! What the host keeps beside one instance.

use std::sync::Arc;

use bytes::Bytes;
use espalier_protocol::{Call, CallResult};
use wasmtime::ModuleExport;
use wasmtime_wasi::WasiCtxBuilder;
use wasmtime_wasi::p1::WasiP1Ctx;
use wasmtime_wasi::p2::pipe::{MemoryInputPipe, MemoryOutputPipe};

use crate::limits::Share;
use crate::log::GuestLog;
use crate::{Host, MAX_BODY};

pub(crate) struct State {
    /// The call being served.
    pub call: Call,
    pub host: Arc<dyn Host>,
    pub share: Share,
    pub log: GuestLog,
    pub memory: ModuleExport,
    /// What the guest has set as its result.
    pub response: Bytes,
    /// What the guest has set as its error.
    pub error: String,
    /// The outcome of the guest's latest call out.
    pub host_result: CallResult,
    /// Built on first use, because most calls never touch WASI.
    wasi: Option<Box<WasiP1Ctx>>,
}

impl State {
    pub fn new(call: Call, host: Arc<dyn Host>, share: Share, memory: ModuleExport) -> Self {
        let log = GuestLog::new(call.target.clone());
        let (response, error, host_result) = (Bytes::new(), String::new(), Ok(Bytes::new()));
        Self { call, host, share, log, memory, response, error, host_result, wasi: None }
    }

    /// WASI with clocks and randomness, output to the log, and no files, variables or sockets.
    pub fn wasi(&mut self) -> &mut WasiP1Ctx {
        let log = &self.log;
        self.wasi
            .get_or_insert_with(|| Box::new(builder().stdout(log.stream()).stderr(log.stream()).build_p1()))
    }

    /// Hands the call to a command as its argument and input, and gives what it prints.
    pub fn as_command(&mut self) -> MemoryOutputPipe {
        let output = MemoryOutputPipe::new(MAX_BODY);
        let wasi = builder()
            .args(&["actor", &self.call.operation])
            .stdin(MemoryInputPipe::new(self.call.body.clone()))
            .stdout(output.clone())
            .stderr(self.log.stream())
            .build_p1();
        self.wasi = Some(Box::new(wasi));
        output
    }
}

fn builder() -> WasiCtxBuilder {
    let mut builder = WasiCtxBuilder::new();
    // Nothing can interrupt a host function, so no one request may keep its thread for long.
    builder.max_random_size(256 << 10);
    builder
}
