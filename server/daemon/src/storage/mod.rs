//! A cluster's stores, whether in its directory or in RADOS: making, opening and checking them.

mod check;
mod create;
mod data_mark;
mod parts;
mod store;
pub mod upgrade;

pub use check::{bad_last_flush, check, Checked};
pub use create::{create_cluster, init_cluster};
pub use data_mark::DataMark;
pub use parts::Parts;
pub use store::Store;
