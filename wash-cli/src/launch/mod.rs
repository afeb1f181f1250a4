//! Running hosts and NATS servers: `wash host`, `wash up` and `wash down`.

mod down;
mod host;
mod host_args;
mod nats_args;
pub mod nats_binary;
pub mod nats_login;
pub mod nats_server;
pub mod process;
mod records;
mod telemetry_args;
mod up;

pub use self::down::Down;
pub use self::host::HostCommand;
pub use self::up::Up;
