//! The session with each metadata server.

pub(crate) mod follow;
pub(crate) mod give_backs;
pub(crate) mod lease;
pub(crate) mod links;
