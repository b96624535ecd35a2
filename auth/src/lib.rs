//! Who may talk to a kinfs server, and how they prove it.
//!
//! A cluster has one [`Authority`]. It signs a [`Credential`] for the servers and one for each
//! host, whose certificate states the holder's [`Identity`]. Every connection is mutual TLS 1.3
//! between two of these. A [`TicketKey`] lets the metadata server tell the I/O server which files
//! a host may use. A credential ends when it [expires](expiry), or is [`Revoked`].

mod authority;
mod boot;
mod connect;
mod credential;
pub mod expiry;
mod failure;
pub mod files;
mod hello;
mod identity;
pub mod peer;
mod per_key;
mod printable;
mod race;
mod revoked;
pub mod stream;
mod ticket;
mod tls;
mod toml_text;

pub use authority::{Authority, ServerKeys, HOST_VALIDITY};
pub use boot::this_boot;
pub use connect::{connect, connect_to, connect_with, load_and_connect, Connection};
pub use connect::{leave_tls, load, split_address, split_address_or, split_servers};
pub use credential::Credential;
pub use failure::Failure;
pub use hello::accept_hello;
pub use identity::{Access, CertClaims, HostId, Identity};
pub use per_key::PerKey;
pub use printable::printable;
pub use revoked::{Revoked, Subject};
pub use ticket::TicketKey;
