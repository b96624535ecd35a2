//! Settings.

pub mod directory;
pub mod memory;
pub mod settings;
pub mod template;
pub mod values;
