//! What the cache does with single sequences of messages. The simulation tries the rest.

mod ahead;
mod clock;
mod counters;
mod follow;
mod give_back;
mod grants;
mod heat;
mod listings;
mod log;
mod owner;
mod ownership;
mod peers;
mod prefetch;
mod pressure;
mod promise;
mod ranks;
mod refusals;
mod refused;
mod rig;
mod spare;
mod stand_ins;
mod stints;
mod trust;
