//! Where the kinfs servers keep things: ordered maps for metadata, objects for contents.

pub mod maps;
pub mod objects;
