//! Listeners, and the way from a new TCP connection to an authenticated one that has been welcomed.

mod accept;
mod admission;
pub mod listen;
mod meter;
mod stream;

pub use accept::{Acceptor, Handler, Inbound, Refusal};
pub use admission::{Admission, Permit};
pub use stream::{data_stream_clear, data_stream_tls, move_to_runtime, Tls, UNBUFFERED};
