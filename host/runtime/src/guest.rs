//! A compiled module or component, and the ways to run it.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use espalier_protocol::CallErrorKind::{BadRequest, TooLarge};
use espalier_protocol::limits::Limits;
use espalier_protocol::shape::InterfaceTypes;
use espalier_protocol::stream::INCOMING;
use espalier_protocol::{Call, CallError, CallResult, Entity};

use crate::component::ComponentGuest;
use crate::context::{Context, InstanceData};
use crate::engine::Shared;
use crate::module::ModuleGuest;
use crate::{Exit, Host, Launch, LoadError, failure};

/// The deadline of a program, which has none.
const FOR_EVER: Duration = Duration::from_secs(30 * 365 * 24 * 3600);

pub(crate) enum Code {
    Module(ModuleGuest),
    Component(Box<ComponentGuest>),
}

/// A module or component that is ready to be instantiated.
pub struct Guest {
    shared: Arc<Shared>,
    code: Code,
}

impl Guest {
    pub(crate) fn new(code: Code, shared: Arc<Shared>) -> Self {
        Self { shared, code }
    }

    /// What it imports and exports, if it is a component.
    pub fn shape(&self) -> Option<&InterfaceTypes> {
        match &self.code {
            Code::Module(_) => None,
            Code::Component(component) => Some(&component.shape),
        }
    }

    /// Fails unless it can serve calls.
    pub fn check_actor(&self) -> Result<(), LoadError> {
        match &self.code {
            Code::Module(module) => module.check_actor(),
            Code::Component(_) => Ok(()),
        }
    }

    /// Whether it is a WASI command, which can be run as a program.
    pub fn is_command(&self) -> bool {
        match &self.code {
            Code::Module(module) => module.is_command(),
            Code::Component(component) => component.is_command(),
        }
    }

    /// The limits that its runtime was given.
    pub fn limits(&self) -> &Limits {
        &self.shared.settings.limits
    }

    /// How many more instances its runtime has room for.
    pub fn free_instances(&self) -> usize {
        self.shared.budget.free_instances()
    }

    /// Whether its runtime is close to its limit of instances or of memory.
    pub fn is_room_scarce(&self) -> bool {
        self.shared.budget.is_scarce()
    }

    /// Serves `call`. Dropping the future stops the guest.
    pub async fn call(&self, mut call: Call, host: Arc<dyn Host>) -> CallResult {
        let limit = &self.limits().body;
        if call.body.len() > limit.get() {
            let size = call.body.len();
            return Err(
                TooLarge.because(format!("the body has {size} bytes, and an actor takes at most {limit}"))
            );
        }
        let streams = call.streams.take();
        if streams.is_some() != (call.operation == INCOMING) {
            return Err(
                BadRequest.because(format!("an actor takes streams for {INCOMING}, and for nothing else"))
            );
        }
        let streamed = streams.map(|streams| call.take_head().map(|head| (head, streams))).transpose()?;
        match (&self.code, streamed) {
            (Code::Module(module), None) => self.supervise(call, host, |common| module.call(common)).await,
            (Code::Module(_), Some((head, streams))) => {
                let adapt =
                    self.shared.settings.extensions.iter().find_map(|extension| extension.stream_adapter());
                let adapt = adapt.ok_or_else(|| BadRequest.because("a module takes no streams"))?;
                adapt(self, host, call, *head, streams).await
            }
            (Code::Component(component), streamed) => {
                Box::pin(self.supervise(call, host, |common| component.call(common, streamed))).await
            }
        }
    }

    /// Runs it as the actor `entity` until it ends. Dropping the future stops it.
    pub async fn run(
        &self,
        entity: Arc<Entity>,
        launch: &Launch,
        host: Arc<dyn Host>,
    ) -> Result<Exit, CallError> {
        if launch.invoke.is_none() && !self.is_command() {
            return Err(BadRequest.because("it is not a program: it exports neither _start nor wasi:cli/run"));
        }
        let name = launch.invocation().map_or("main", |(name, _)| name).to_owned();
        let call = Call::new(entity.clone(), entity, name, Bytes::new(), Instant::now() + FOR_EVER);
        match &self.code {
            Code::Module(module) => self.supervise(call, host, |common| module.run(common, launch)).await,
            Code::Component(component) => {
                self.supervise(call, host, |common| component.run(common, launch)).await
            }
        }
    }

    async fn supervise<T, F: Future<Output = Result<T, CallError>>>(
        &self,
        call: Call,
        host: Arc<dyn Host>,
        work: impl FnOnce(InstanceData) -> F,
    ) -> Result<T, CallError> {
        let share = self.shared.budget.share(host.usage())?;
        let context = Context::new(call, host, self.shared.settings.clone());
        let mut work = pin!(work(InstanceData { context: context.clone(), share }));
        // A guest that is waiting lets the ticker sleep.
        let work = std::future::poll_fn(|task| {
            let _running = self.shared.ticker.enter();
            // Once may be chance: the system can hold up even a short call until a tick.
            if context.resume() > 1 {
                self.shared.ticker.hurry();
            }
            work.as_mut().poll(task)
        });
        // Epochs end a guest that computes; the timer ends one that waits.
        let result = tokio::select! {
            biased;
            result = work => result,
            () = context.expired() => Err(failure::timed_out(&context.call)),
        };
        if context.is_reused()
            && let Some((warm, _)) = context.host.warm()
        {
            warm.record_reuse(&context, result.as_ref().err());
        }
        result.inspect_err(|error| failure::log_exception(error, &context))
    }
}
