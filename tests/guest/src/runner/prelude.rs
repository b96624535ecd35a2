//! What most suites use. Each imports all of it.

pub use crate::accounts::{as_user, ORDINARY};
pub use crate::client::{Client, CLEAR, MIB};
pub use crate::probe::{Answer, Probe};
pub(crate) use crate::suite::suite;
pub use crate::test::{Place, Test, CREDENTIAL, MOUNT, SUID_DEV};
pub use crate::{counters::PAGE, relay::Relay};
pub use std::thread;
pub use std::time::{Duration, Instant};
