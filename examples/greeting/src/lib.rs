//! What `hello` and `greeter` agree on.

use espalier_actor::{Actor, Operation};
use serde::{Deserialize, Serialize};

/// The greeter, by the call alias that it is signed with.
pub const GREETER: Actor = Actor::new("greeter");

/// Gives a greeting for a visitor.
pub const GREET: Operation<Visitor, String> = Operation::new("Greeter.Greet");

/// Someone to greet.
#[derive(Debug, Serialize, Deserialize)]
pub struct Visitor {
    /// What to call them.
    pub name: String,
}
