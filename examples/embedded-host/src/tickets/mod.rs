//! `example:tickets`: numbers in order. Each link has a counter of its own, in the provider's memory.

mod guest;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use espalier_contracts::Operation;
use espalier_protocol::capability::{Contract, LinkValue, ProviderInfo};
use espalier_protocol::{Call, CallResult, Link};
use espalier_providers::{Binding, BuiltinProvider, Capability, LinkError, LinkedActor, Provider};
use espalier_runtime::operations;
use espalier_runtime::operations::Msgpack;

pub const CAPABILITY: Capability =
    Capability::new(&[BuiltinProvider { info: INFO, new: |_| Arc::new(Tickets) }])
        .with_guest(&guest::GuestSide)
        .with_wit(include_str!("tickets.wit"));

const CONTRACT: Contract = Contract { id: "example:tickets", interfaces: &["example:tickets/dispenser"] };
/// From `wash keys gen service`.
const KEY: &str = "VDTPE6JWZJHGFJ27LK3KONW6Z4Y36LNWZVCTK2TAYTOCEHYJRJ7G3CYP";
const INFO: ProviderInfo =
    ProviderInfo::new("builtin://tickets", KEY, CONTRACT, "Hands out numbers in order")
        .with_values(&[LinkValue::new("FIRST", "The first number. The default is 1")
            .checked(|text| first(text).map(drop))]);

/// What the guest's side asks of the provider, which may be on another host.
const TAKE: Operation<(), u64> = Operation::new("Tickets.Take");

fn first(text: &str) -> Result<u32, String> {
    text.trim().parse().map_err(|_| "expected a whole number".to_owned())
}

struct Tickets;

#[async_trait::async_trait]
impl Provider for Tickets {
    async fn bind(&self, link: &Link, _: Arc<dyn LinkedActor>) -> Result<Arc<dyn Binding>, LinkError> {
        let first =
            link.value("FIRST").map_or(Ok(1), first).map_err(|rule| LinkError::invalid("FIRST", rule))?;
        Ok(Arc::new(Dispenser { next: AtomicU64::new(first.into()) }))
    }
}

struct Dispenser {
    next: AtomicU64,
}

#[async_trait::async_trait]
impl Binding for Dispenser {
    fn status(&self) -> Result<String, String> {
        Ok("handing out tickets".to_owned())
    }

    async fn call(&self, call: Call) -> CallResult {
        operations! { call, Msgpack; TAKE => |()| self.next.fetch_add(1, Relaxed) }
    }
}
