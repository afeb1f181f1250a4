//! What the host keeps beside one instance of a component.

use std::sync::Arc;

use espalier_protocol::limits;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtx, WasiCtxBuilder, WasiCtxView, WasiView};
use wasmtime_wasi_http::p2::bindings::Proxy;
use wasmtime_wasi_http::p2::body::{HostOutgoingBody, StreamContext};
use wasmtime_wasi_http::p2::types::HostResponseOutparam;
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::outgoing::Outgoing;
use crate::context::{Common, Context};
use crate::limits::Room;
use crate::warm::Reusable;

pub(crate) struct State {
    pub common: Common,
    pub table: ResourceTable,
    /// Its HTTP handler, whose type has been checked.
    pub proxy: Option<Proxy>,
    wasi: WasiCtx,
    http: WasiHttpCtx,
    outgoing: Outgoing,
    room: Option<Arc<Room>>,
}

impl State {
    pub fn new(common: Common, mut wasi: WasiCtxBuilder) -> Self {
        let (mut table, outgoing) = (ResourceTable::new(), Outgoing::new(common.context.clone()));
        table.set_max_capacity(limits::HANDLES.get());
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(limits::GUEST_HEADERS.get());
        Self { common, table, proxy: None, wasi: wasi.build(), http, outgoing, room: None }
    }

    pub fn context(&self) -> &Arc<Context> {
        &self.common.context
    }

    pub fn room(&mut self) -> Arc<Room> {
        self.room.get_or_insert_with(|| Room::new(&self.common.share).into()).clone()
    }
}

impl Reusable for State {
    fn turn_to(&mut self, context: Arc<Context>) {
        (self.outgoing, self.common.context) = (Outgoing::new(context.clone()), context);
    }

    /// A response that was leaked keeps its client waiting, a request would outlive its call, and handles that are leaked would run out.
    fn is_clean(&mut self) -> bool {
        let mut entries = self.table.iter_mut().enumerate();
        !self.outgoing.is_busy()
            && entries.all(|(count, entry)| {
                count < limits::HANDLES.get() / 16
                    && !entry.is::<HostOutgoingBody>()
                    && !entry.is::<HostResponseOutparam>()
            })
    }
}

impl Drop for State {
    /// An HTTP body that merely went away with its instance would pass for a finished one.
    fn drop(&mut self) {
        for body in self.table.iter_mut().filter_map(|entry| entry.downcast_mut::<HostOutgoingBody>()) {
            std::mem::replace(body, HostOutgoingBody::new(StreamContext::Response, None, 1, 1).0).abort();
        }
    }
}

impl AsMut<Common> for State {
    fn as_mut(&mut self) -> &mut Common {
        &mut self.common
    }
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.table }
    }
}

impl WasiHttpView for State {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { ctx: &mut self.http, table: &mut self.table, hooks: &mut self.outgoing }
    }
}
