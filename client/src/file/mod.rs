//! Writing files: grants and their return, promised space, and what the server has refused.

mod grants;
mod hold_times;
mod losses;
mod promise;

pub(crate) use grants::User;
pub use grants::{GrantReturn, Grants, CONCURRENT_RETURNS};
pub use hold_times::MIN_HOLD_TIME;
pub use losses::{Losses, Refused};
pub use promise::{Promise, SpaceWait};
