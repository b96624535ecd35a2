//! Putting a server together, running it and stopping it. Nothing else in the crate uses this folder.

mod dispatch;
mod local;
mod rados;
mod restart;
mod role_task;
mod server;
mod setup;

pub use server::Server;
