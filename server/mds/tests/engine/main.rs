//! The engine, as its clients and the I/O server see it.

mod chaos;
mod coherence;
mod credentials;
mod grants;
mod locks;
mod namespace;
mod recovery;
mod requests;
mod world;
