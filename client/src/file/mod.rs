//! Writing files.

pub(crate) mod grants;
pub(crate) mod hold_times;
pub(crate) mod losses;
pub(crate) mod promise;
