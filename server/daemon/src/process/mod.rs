//! The process.

pub mod local;
pub mod rados;
pub mod restart;
pub mod role_task;
pub mod server;
