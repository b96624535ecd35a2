//! Names, directories and attributes.

pub mod attrs;
pub mod create;
pub mod fragments;
pub mod links;
pub mod orphans;
pub mod prefetch;
pub mod principals;
pub mod reads;
pub mod rename;
