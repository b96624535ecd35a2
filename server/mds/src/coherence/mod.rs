//! Why no client ever trusts something that has become untrue.
//!
//! **Invalidate, then apply.** A change lists what it makes untrue, as [`Touch`]es. Each holder is
//! sent one `Invalidate` per inode and name, and the right leaves the table at once. From then on
//! the notice stands in for it: it is *unacknowledged* until the holder's `Ack`, or until the end
//! of the lease that the holder had when it was sent. The change is parked while any such notice
//! overlaps its touches, whichever change sent it and whatever has become of that one.
//!
//! **The deadline is enough.** A client can extend its lease only by a reply, and any reply that we
//! send from now on follows the notice in its stream. So by the deadline it has either seen the
//! notice or stopped trusting everything. The same goes for a client whose lease has already
//! ended, which is told but not waited for, and for one that is not connected, which loses all its
//! rights before it attaches again.
//!
//! **Nothing starves.** A parked change *claims* its touches. What is claimed or unacknowledged is
//! not granted: readers get the old state, good for one system call. So the holders that a change
//! has to wait for only get fewer. Changes wait for notices and never for each other, so they
//! cannot deadlock. The one right that is given in spite of a claim is a new writer's `STATUS`, and
//! only if it asked first; the change then finds that holder when it is tried again.
//!
//! **The requester** is left out for what `Request::disturbs` lists. Its rights stay in the table,
//! which may cost it a needless notice later, and is never unsafe.
//!
//! **After a restart** the table is empty, so every change waits until each earlier client has
//! given up its rights by attaching again, or must have lost its lease.
//!
//! [`Touch`]: crate::touch::Touch

mod follow;
mod holds;
mod invalidation;
mod limits;
mod modes;
mod policy;
mod sharing;

pub use follow::Followers;
pub use holds::Holds;
pub use invalidation::{Change, Cleared, Coherence, Requester};
pub use limits::{has_room_for_hold, has_room_to_keep, Trimmer};
pub use modes::CacheModes;
