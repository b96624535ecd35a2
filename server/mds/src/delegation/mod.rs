//! Why nobody misses a change that another client has deferred.
//!
//! A client with a delegation, the *delegate*, may be ahead of us on everything that is delegated
//! to it. So no other client has a right on any of that, and each request passes the *gate* for
//! every inode that it would see or change, before it learns anything. If one is delegated, the
//! delegate is sent `RecallDelegation`, and the request waits for the `ReturnDelegation`, which
//! follows the whole log. The requests that have waited are run before the next input, and so
//! before the inode can be delegated again. A return waits for nothing, so delegates cannot
//! deadlock.
//!
//! A delegate defers only under its lease. Once that has ended, the first request that needs the
//! delegation revokes it, and whatever the delegate had not sent never happened.
//!
//! Only the fact that a client has a delegation is journalled. After a restart everything is taken
//! to be delegated to it, until it is ready or the grace period ends.

mod offer;
mod reservations;
mod runs;
mod table;

pub use offer::{plan_sweep, Earning, Offer};
pub use reservations::{has_inline_room, take_number, top_up};
pub use table::Delegations;
