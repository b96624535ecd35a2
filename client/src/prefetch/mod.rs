//! Fetching ahead: what is worth fetching, and what has been fetched and not yet used.

mod demand;
mod heat;
mod policy;
mod score;
mod spare;

pub use heat::Heat;
pub use policy::Prefetch;
pub use score::Program;
pub use spare::Spare;
