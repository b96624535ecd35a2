//! What messages and changes do to the cache.

pub(crate) mod defer;
pub(crate) mod plausible;
pub(crate) mod replies;
pub(crate) mod requests;
