//! Stores.

pub mod check;
pub mod data_mark;
pub mod store;
pub mod upgrade;
