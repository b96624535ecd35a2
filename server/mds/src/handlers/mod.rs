//! What each request, each deferred change and each background task does.
//!
//! A handler has two phases. Its *plan* gets a [`Planner`], which can read every part and the
//! records, and can change nothing. It returns a [`Plan`]: the change, which knows what it makes
//! untrue, and a closure that *applies* it. The engine sends the invalidations and recalls. If it
//! has to wait for any of them, or the plan has missed a record, the plan is dropped and made again
//! later, so what a plan has checked is still true when it is applied. The closure gets a
//! [`Reply`], which can change every part, and has no way to read a record.

pub mod attach;
pub mod attrs;
pub mod background;
pub mod changes;
pub mod contents;
pub mod create;
pub mod explain;
pub mod gate;
pub mod keep;
pub mod links;
pub mod listing;
pub mod locks;
pub mod logged;
pub mod lookup;
mod parts;
pub mod pins;
mod plan;
pub mod principals;
pub mod profile;
mod reply;
pub mod sessions;

pub use parts::Parts;
pub use plan::{answer, Apply, Notes, Obstacle, Plan, Planned, Planner, Stop};
pub use reply::{Next, Reply};
