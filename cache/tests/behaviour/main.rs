//! What the cache does with single sequences of messages. The simulation tries the rest.

mod give_back;
mod grants;
mod listings;
mod refusals;
mod rig;
mod trust;
