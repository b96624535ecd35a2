//! The engine, as its clients and the I/O server see it.

mod chaos;
mod checking;
mod coherence;
mod confinement;
mod credentials;
mod damage;
mod deferring;
mod eviction;
mod explaining;
mod fairness;
mod fragments;
mod grants;
mod inline;
mod locks;
mod logs;
mod namespace;
mod ownership;
mod peers;
mod pins;
mod ranks;
mod recovery;
mod replicas;
mod requests;
mod slow_store;
mod space;
mod world;
