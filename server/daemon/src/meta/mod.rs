//! The metadata server's thread, which runs the engine and all its connections.

mod connection;
mod damage;
mod driver;
mod host_budget;
pub mod jobs;
mod outage;
mod outbox;
mod pause;
mod starter;
mod thread;
pub mod upstream;

pub use driver::Event;
pub use starter::{apply_revocations, Starter};
pub use thread::{Meta, MetaThread};
