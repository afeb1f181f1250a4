//! What a component's import of `example:tickets/dispenser` does: it calls the provider of its link.

use espalier_runtime::extension::{Extension, Import, State};
use espalier_runtime::wasmtime;

use self::example::tickets::dispenser;

wasmtime::component::bindgen!({
    path: "src/tickets/tickets.wit",
    imports: { default: async },
    wasmtime_crate: espalier_runtime::wasmtime,
});

pub struct GuestSide;

impl Extension for GuestSide {
    fn imports(&self) -> &[Import] {
        espalier_runtime::imports! { "example:tickets/dispenser@0.1.0" => dispenser }
    }
}

impl dispenser::Host for State {
    async fn take(&mut self) -> Result<u64, String> {
        self.context().ask(super::CONTRACT.id, "", super::TAKE, ()).await.map_err(|error| error.message)
    }
}
