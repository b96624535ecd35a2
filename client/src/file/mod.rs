//! Writing files: grants and their return, promised space, and what the server has refused.

mod grants;
mod hold_times;
mod losses;
mod promise;
mod state;
mod write_state;

pub(crate) use grants::User;
pub use grants::{GrantReturn, Grants, CONCURRENT_RETURNS};
pub use hold_times::MIN_HOLD_TIME;
pub use losses::{Losses, Refused};
pub use promise::{Promise, SpaceWait};
pub use state::FileState;
pub(crate) use write_state::WriteEvent;
pub use write_state::WriteState;
