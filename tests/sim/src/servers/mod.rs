//! The servers: a metadata server for each rank, and the I/O server.

mod iod;
mod mds;
mod objects;
mod process;
mod store;
mod transfer;

pub use iod::{host_id, Iod};
pub use mds::{Crash, Mds};

use crate::executor::{Priority, Sim};
use crate::plant::Bug;
use crate::scenario::{Fault, Scenario};
use kinfs_mds::Config;
use kinfs_proto::Rank;
use mds::Shared;
use std::rc::Rc;
use transfer::Transfers;

pub struct Servers {
    shared: Rc<Shared>,
    ranks: Vec<Rc<Mds>>,
}

impl Servers {
    /// Formats the stores, and starts every server.
    pub fn start(sim: &Rc<Sim>, scenario: &Scenario, bug: Option<Bug>) -> Self {
        let iod = Rc::new(Iod::new(sim, scenario.room, scenario.options.shares > 0));
        sim.spawn(Priority::Prompt, iod.clone().serve());
        let shared = Rc::new(Shared {
            sim: sim.clone(),
            iod,
            transfers: Default::default(),
            ranks: scenario.ranks.iter().copied().collect(),
            bug,
            crash_in_transfers: scenario.faults.contains(&Fault::Crash),
        });
        let mut ranks: Vec<Rc<Mds>> = Vec::new();
        for &rank in &scenario.ranks {
            let config = Config { rank, ..scenario.config };
            let mds = Rc::new(Mds::format(&shared, config, ranks.first().cloned()));
            mds.start();
            ranks.push(mds);
        }
        Self { shared, ranks }
    }

    pub fn iod(&self) -> &Iod {
        &self.shared.iod
    }

    pub fn ranks(&self) -> &[Rc<Mds>] {
        &self.ranks
    }

    pub fn rank(&self, rank: Rank) -> &Mds {
        &self.ranks[usize::from(rank.number())]
    }

    pub fn transfers(&self) -> &Transfers {
        &self.shared.transfers
    }
}
