//! What all clients of one seed have in common.

use crate::check::History;
use crate::executor::Sim;
use crate::plant::Bug;
use crate::scenario::Scenario;
use crate::servers::Servers;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Everything but the clients.
pub struct World {
    pub sim: Rc<Sim>,
    pub scenario: Scenario,
    pub bug: Option<Bug>,
    pub servers: Servers,
    pub history: RefCell<History>,
    /// The system calls that have begun and not ended, by the moment of their start.
    pub running: RefCell<BTreeMap<u64, String>>,
}

impl World {
    /// Draws a scenario, and starts its servers.
    pub fn new(sim: &Rc<Sim>, bug: Option<Bug>) -> Self {
        let scenario = Scenario::draw(sim);
        sim.trace(|| format!("{scenario:?}"));
        Self {
            sim: sim.clone(),
            servers: Servers::start(sim, &scenario, bug),
            scenario,
            bug,
            history: RefCell::default(),
            running: RefCell::default(),
        }
    }
}
