//! What the host keeps beside one instance of a component.

use std::any::Any;
use std::sync::Arc;

use http::{Request, Response};
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtx, WasiCtxBuilder, WasiCtxView, WasiView};
use wasmtime_wasi_http::p2::body::{HostOutgoingBody, StreamContext};
use wasmtime_wasi_http::p2::types::HostResponseOutparam;
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpCtx, WasiHttpCtxView, WasiHttpHooks, WasiHttpView,
};

use crate::context::{Context, InstanceData};
use crate::extension::HttpHooks;
use crate::limits::HostBuffers;
use crate::warm::Reusable;

/// What the host keeps beside one instance of a component. An extension implements its imports for this.
pub struct State {
    pub(crate) common: InstanceData,
    /// The resources that the guest has handles to.
    pub table: ResourceTable,
    wasi: WasiCtx,
    http: WasiHttpCtx,
    /// Those of the present call, once it has used `wasi:http`.
    http_hooks: Option<Box<dyn HttpHooks>>,
    buffers: Option<Arc<HostBuffers>>,
    /// At most one value of each type.
    data: Vec<Box<dyn Any + Send>>,
}

impl State {
    pub(super) fn new(common: InstanceData, mut wasi: WasiCtxBuilder) -> Self {
        let limits = common.context.limits();
        let mut table = ResourceTable::new();
        table.set_max_capacity(limits.handles.get());
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(limits.guest_headers.get());
        Self { common, table, wasi: wasi.build(), http, http_hooks: None, buffers: None, data: Vec::new() }
    }

    /// An extension's own state, which is made on first use and lasts as long as the instance.
    pub fn data<T: Default + Send + 'static>(&mut self) -> &mut T {
        if !self.data.iter().any(|value| value.is::<T>()) {
            self.data.push(Box::<T>::default());
        }
        self.data.iter_mut().find_map(|value| value.downcast_mut()).expect("it has just been added")
    }

    /// The call that the instance is serving.
    pub fn context(&self) -> &Arc<Context> {
        &self.common.context
    }

    /// Where memory that the host holds for the instance is counted.
    pub fn buffers(&mut self) -> Arc<HostBuffers> {
        self.buffers.get_or_insert_with(|| HostBuffers::new(&self.common.share).into()).clone()
    }
}

impl Reusable for State {
    fn rebind(&mut self, context: Arc<Context>) {
        self.http_hooks = None;
        self.common.context = context;
    }

    /// A response that was leaked keeps its client waiting, a request would outlive its call, and handles that are leaked would run out.
    fn is_clean(&mut self) -> bool {
        let most = self.context().limits().handles.get() / 16;
        let mut entries = self.table.iter_mut().enumerate();
        !self.http_hooks.as_ref().is_some_and(|hooks| hooks.is_busy())
            && entries.all(|(count, entry)| {
                count < most && !entry.is::<HostOutgoingBody>() && !entry.is::<HostResponseOutparam>()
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

impl AsMut<InstanceData> for State {
    fn as_mut(&mut self) -> &mut InstanceData {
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
        let context = &self.common.context;
        let hooks = self.http_hooks.get_or_insert_with(|| {
            let hooks =
                context.settings.extensions.iter().find_map(|extension| extension.http_hooks(context));
            hooks.unwrap_or(Box::new(DenyRequests))
        });
        WasiHttpCtxView { ctx: &mut self.http, table: &mut self.table, hooks: &mut **hooks }
    }
}

struct DenyRequests;

type Work<T = ()> = Box<dyn Future<Output = Result<T, Error>> + Send>;

impl WasiHttpHooks for DenyRequests {
    fn send_request(
        &mut self,
        _: Request<WasiBody>,
        _: Option<RequestOptions>,
        _: Work,
    ) -> Work<(Response<WasiBody>, Work)> {
        Box::new(async { Err(Error::HttpRequestDenied) })
    }
}

impl HttpHooks for DenyRequests {
    fn is_busy(&self) -> bool {
        false
    }
}
