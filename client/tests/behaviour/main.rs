//! What the cache does with single sequences of messages. The simulation tries the rest.

mod ahead;
mod clock;
mod counters;
mod delegated_rig;
mod delegation;
mod follow;
mod give_back;
mod grants;
mod heat;
mod hold_times;
mod impossible_replies;
mod listings;
mod log;
mod losses;
mod peers;
mod prefetch;
mod pressure;
mod promise;
mod ranks;
mod rig;
mod spare;
mod stand_ins;
mod trust;
