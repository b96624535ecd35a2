//! The conversations with the servers, as state machines that take bytes in and give bytes out.
//!
//! A mount has one connection to each rank for metadata, and one to each share for file contents, so
//! that renewals and acknowledgements never queue behind bulk data. Operations only put requests
//! into slots and wait, so a task that is killed cannot leave half a message on a stream. When a
//! connection breaks, all that is unanswered is sent again on the next one.

mod data;
mod keepalive;
mod meta;
mod slots;

pub use data::{DataClient, Incoming, Job, JobRef, Outgoing, Pages, Wakeups};
pub use keepalive::Health;
pub use meta::{ConnectionId, Disconnect, MetaClient, Priority, SendBuffer};

pub use data::Delivery;
pub(crate) use meta::{Collected, Submission};
