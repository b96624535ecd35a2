//! The real programs, over loopback.

mod client;
mod commands;
mod connecting;
mod contents;
mod metadata;
mod rig;
