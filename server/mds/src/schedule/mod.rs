//! What is put off: timers, background tasks, and effects that wait for the journal.

mod outbox;
mod tasks;
mod timers;

pub use outbox::{Needs, Outbox};
pub use tasks::{Task, Tasks};
pub use timers::{Timer, Timers};
