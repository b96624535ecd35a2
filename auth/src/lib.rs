//! Who may talk to a kinfs server, and how they prove it.
//!
//! A cluster has one [`Authority`]. It signs a [`Credential`] for the servers and one for each
//! host, whose certificate states the holder's [`Identity`]. Every connection is mutual TLS 1.3
//! between two of these. A [`TicketKey`] lets the metadata server tell the I/O server which files
//! a host may use.

mod authority;
mod connect;
mod credential;
mod failure;
pub mod files;
mod identity;
pub mod peer;
pub mod stream;
mod ticket;
mod tls;

pub use authority::{Authority, ServerKeys, HOST_VALIDITY};
pub use connect::{connect, connect_with, leave_tls, load, split_address, Connection};
pub use credential::Credential;
pub use failure::Failure;
pub use identity::{Access, HostId, Identity};
pub use ticket::TicketKey;
