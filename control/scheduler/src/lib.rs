//! What the scheduler decides. It does no I/O, and reads no clock.
//!
//! The [`Membership`] knows which hosts are alive and what they run. The [`Planner`] compares that with each
//! application's [`Record`], and gives the [`Action`]s that come next. [`place`] shares a workload among hosts.
//!
//! ```
//! use espalier_manifest::Scaling;
//! use espalier_scheduler::{Offer, place};
//!
//! let labels = Default::default();
//! let hosts = [Offer { id: "a", labels: &labels, running: 4 }, Offer { id: "b", labels: &labels, running: 0 }];
//! assert_eq!(place(&Scaling { count: 6, ..Scaling::default() }, &hosts, u32::MAX).counts, [4, 2]);
//! ```

mod action;
mod assignment;
mod attempts;
mod compat;
mod converge;
mod goal;
mod links;
mod membership;
mod pass;
mod placement;
mod planner;
mod records;
mod retire;
mod rollout;
mod unit;

pub use self::action::Action;
pub use self::attempts::{Task, TaskId};
pub use self::links::Facts;
pub use self::membership::{HEARTBEAT_INTERVAL, Membership};
pub use self::placement::{Offer, Placement, place};
pub use self::planner::{App, Plan, Planner};
pub use self::records::{Documents, FORMAT, Record, Release, State, StoredVersion, is_tag};
#[expect(deprecated)]
pub use compat::{BEAT, Roster};
