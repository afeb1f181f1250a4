//! Watching calls: `wash top`, `wash spy`, and the figures that they share with the dashboard.

mod calls;
mod figures;
mod screen;
mod spy;
mod top;

pub use self::figures::{Figures, Window};
pub use self::spy::Spy;
pub use self::top::Top;
