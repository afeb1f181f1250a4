//! What the host keeps beside one instance of a module.

use std::sync::Arc;

use bytes::Bytes;
use espalier_protocol::CallResult;
use wasmtime::ModuleExport;
use wasmtime_wasi::WasiCtxBuilder;
use wasmtime_wasi::p1::WasiP1Ctx;

use crate::context::{Context, InstanceData};
use crate::launch;
use crate::warm::Reusable;

pub(crate) struct State {
    pub common: InstanceData,
    pub memory: Option<ModuleExport>,
    /// What the guest has set as its result.
    pub response: Bytes,
    /// What the guest has set as its error.
    pub error: String,
    /// The outcome of the guest's latest call out.
    pub host_result: CallResult,
    wasi: Option<Box<WasiP1Ctx>>,
}

impl State {
    /// Without `wasi`, a sandbox is built on first use, because most calls never touch it.
    pub fn new(common: InstanceData, memory: Option<ModuleExport>, wasi: Option<WasiCtxBuilder>) -> Self {
        let response = Bytes::new();
        let error = String::new();
        let host_result = Ok(Bytes::new());
        Self {
            common,
            memory,
            response,
            error,
            host_result,
            wasi: wasi.map(|mut wasi| wasi.build_p1().into()),
        }
    }

    pub fn wasi(&mut self) -> &mut WasiP1Ctx {
        self.wasi.get_or_insert_with(|| launch::sandbox(&self.common.context).build_p1().into())
    }
}

impl Reusable for State {
    fn rebind(&mut self, context: Arc<Context>) {
        self.common.context = context;
    }

    fn is_clean(&mut self) -> bool {
        self.response = Bytes::new();
        self.error = String::new();
        self.host_result = Ok(Bytes::new());
        true
    }
}

impl AsMut<InstanceData> for State {
    fn as_mut(&mut self) -> &mut InstanceData {
        &mut self.common
    }
}
