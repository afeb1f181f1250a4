//! Watching calls: `wash top`, `wash spy`, and the figures that they share with the dashboard.

mod calls;
mod figures;
mod screen;
mod spy;
mod top;

use espalier_protocol::{HostSummary, IMPLEMENTATION};

pub use self::figures::{Figures, Window};
pub use self::spy::Spy;
pub use self::top::Top;

/// Classic hosts count nothing, and copy nothing.
pub fn is_ours(host: &HostSummary) -> bool {
    host.implementation.as_deref() == Some(IMPLEMENTATION)
}
