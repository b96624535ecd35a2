//! Connections, sessions and leases, and the requests that wait.

mod access;
mod parking;
mod restart;
mod state;
mod table;

pub use access::{Credential, SET_GID, STICKY};
pub use parking::{Origin, Parked, Parking, Seq, Wait, WakePriority};
pub use restart::Restart;
pub use state::{Connection, Phase, Session, Unkept};
pub use table::Sessions;
