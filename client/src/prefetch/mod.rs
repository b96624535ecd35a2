//! Fetching ahead.

pub(crate) mod heat;
pub(crate) mod policy;
pub(crate) mod score;
pub(crate) mod spare;
