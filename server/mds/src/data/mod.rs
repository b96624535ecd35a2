//! Files' contents: grants, inline files, the I/O server's jobs, space, and peers.

mod granter;
mod grants;
pub mod inline;
mod jobs;
mod peer_servers;
mod peers;
mod promises;
mod space;

pub use granter::{Granter, NewGrant, Recall};
pub use grants::{set_writer, Grants};
pub use jobs::Jobs;
pub use peers::{Offer, Peers};
pub use promises::Promises;
pub use space::Space;
