//! Messages between a mount and the metadata server.
//!
//! A client sends [`Request`]s. The server sends [`Reply`]s, which carry their request's id, and
//! [`Notice`]s, which carry none. The client takes in both strictly in the order of the stream, so
//! a reply and an invalidation never cross.
//!
//! # Holds and rights
//! A client *holds* each inode that a [`Fact::Inode`] has told it of, until it gives it back. A
//! hold keeps a removed inode usable, which is why `open` and `close` need no message. Requests
//! name only held inodes. On a hold the client may have [`Rights`], and on a directory *names*,
//! present or absent. Facts only ever add these. They end when the client acknowledges a
//! [`Notice::Invalidate`], gives them back, loses its connection, or sends a change of its own.
//!
//! # Changes
//! The server first invalidates all that a change will make untrue, then applies it. It waits for
//! each holder's acknowledgement, or else for the end of the lease that the holder had when the
//! notice was sent. Meanwhile it answers reads with the old state, and grants nothing that the
//! change touches. An answer without a right is good for the system call that asked.
//!
//! The requester is not told of what [`Request::disturbs`] lists: it stops trusting that when it
//! sends the request, and the reply's facts bring it up to date.
//!
//! A sole user need not wait for its changes: see [`Deferred`].
//!
//! # Leases
//! Every reply except the one to `Attach` renews the client's lease, from the moment at which it
//! sent the request. The server counts from the last message that it received.
//!
//! # Connecting
//! A client sends `Attach`, waits for the reply, and sends its log, `Keep`s and `Ready` before
//! anything else. The server then forgets the holds, grants and waiting requests of earlier
//! connections, except what was kept. Unanswered requests are sent again under their old ids: a
//! change that was already applied gets its recorded [`Outcome`] again, with facts as of now. After
//! a restart, the server lets no change or grant through until each earlier client is ready or a
//! lease has passed.
//!
//! # Ranks
//! A mount has a session of its own, with a lease and a log, with each of [`Session::ranks`]. A
//! request goes to the rank that last described its [`Request::subject`], and on to another if it
//! is answered `Elsewhere`. A subtree moves between the root's rank and one other while both
//! restart. The subtree's inodes then have no grant and no delegation, and take their locks and the
//! slots' outcomes along. A client that finds [`Session::transfers`] risen ends its other
//! connections which may be from before that, and sends `Trace` for the inodes that it knows from
//! them.

mod change;
mod deferred;
mod effects;
mod lock;
mod notice;
mod reply;
mod request;
mod rights;

pub use crate::acl::AclLine;
pub use change::{Changes, Disturbance, NewInode, Place, RenameMode, Written, Xattr, XattrMode};
pub use deferred::{inline_cost, Deferred};
pub use lock::{Lock, LockClass, LockMode};
pub use notice::Notice;
pub use reply::{Entry, Fact, Outcome, Reply, Session, Target};
pub use request::{Accessed, Anchor, Caller, HeldName, Kept, Request};
pub use rights::{CacheMode, Grant, Rights};
