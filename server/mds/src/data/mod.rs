//! Files' contents: grants, inline files, space and the I/O server's jobs.

pub mod contents;
pub mod exposure;
pub mod grants;
pub mod holders;
pub mod inline;
pub mod peers;
pub mod promises;
pub mod sharing;
pub mod space;
pub mod writes;
