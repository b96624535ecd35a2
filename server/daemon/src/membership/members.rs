//! What commands do with offices: list their holders, and hold them so that no server does.

use super::election::{Candidate, Holding};
use super::role::{Holder, Office};
use super::{Ceph, View};
use crate::Cluster;
use anyhow::{bail, Context, Result};
use kinfs_proto::limits::HEARTBEAT;
use serde::Serialize;
use std::collections::BTreeSet;
use std::{thread, time::Duration};

/// A holder that has no heartbeat in this time is not shown as alive.
const LISTEN: Duration = HEARTBEAT.saturating_mul(4);
/// The time between two looks at the board.
const GLANCE: Duration = Duration::from_millis(100);

/// The process that holds an office, or last did.
#[derive(Clone, Debug, Serialize)]
pub struct Officer {
    /// Which.
    #[serde(flatten)]
    pub office: Office,
    /// Where clients reach it. Empty for a command.
    pub address: String,
    /// On its own machine.
    pub pid: u32,
    /// Whether it has just had a heartbeat.
    pub alive: bool,
}

/// Offices that a command holds until this is dropped, each with its earlier holder.
pub struct Occupation(Vec<(Holding, Option<Holder>)>);

impl Cluster {
    /// Each office that has been held, in order.
    pub fn servers(&self) -> Result<Vec<Officer>> {
        let shown = self.dir().display();
        let local = || format!("{shown} has a local store, whose servers take over from nobody");
        let board = self.ceph()?.with_context(local)?.board;
        let first = View::of(&board)?;
        let beats = |view: &View, office: Office| {
            view.holder(office).is_some() && view.holder(office) != first.holder(office)
        };
        let doubtful = |view: &View, office| {
            view.holder(office).is_some() && !beats(view, office) && view.silence(office) < LISTEN
        };
        let mut view = first.clone();
        while Office::all().any(|office| doubtful(&view, office)) {
            thread::sleep(GLANCE);
            view = view.next(&board)?;
        }
        let officer = |(office, holder): (Office, &Holder)| Officer {
            office,
            address: holder.address.clone(),
            pid: holder.pid,
            alive: beats(&view, office),
        };
        Ok(view.holders().map(officer).collect())
    }
}

impl Ceph {
    /// Takes `offices`, and every other that has been held. Fails if a holder is alive.
    pub fn occupy(&self, offices: impl Iterator<Item = Office>) -> Result<Occupation> {
        let (client, pid) = (self.pools.cluster.address()?, std::process::id());
        let own = Holder { client, pid, ..Holder::default() };
        // Whoever deposes it blocklists it first, and so all that it does fails.
        let candidate = Candidate { ceph: self.clone(), own, deposed: || () };
        let first = View::of(&self.board)?;
        let mut wanted = BTreeSet::from_iter(offices.chain(first.holders().map(|(it, _)| it)));
        let (mut view, mut occupation) = (first.clone(), Occupation(Vec::new()));
        while let Some(&office) = wanted.first() {
            let alive = |&office: &Office| {
                let holder = view.holder(office)?;
                (Some(holder) != first.holder(office)).then_some((office, holder))
            };
            if let Some((office, holder)) = wanted.iter().find_map(alive) {
                bail!("{} is in use: {}", self.place(), describe(office, holder));
            }
            // All or none, so that a live server loses nothing to a command that then fails.
            let free = wanted.iter().all(|&office| candidate.finds_free(office, &view));
            match free.then(|| candidate.take(office, &view)).transpose()?.flatten() {
                Some(holding) => {
                    let earlier = view.holders().find(|(it, _)| *it == office).map(|(_, it)| it);
                    // Only its entry shows that a further rank has a store.
                    let matters = matches!(office, Office::Rank(1..));
                    let server = earlier.filter(|holder| matters || !holder.address.is_empty());
                    let gone = server.map(|holder| Holder { gone: true, ..holder.clone() });
                    occupation.0.push((holding, gone));
                    wanted.remove(&office);
                }
                None => {
                    thread::sleep(GLANCE);
                    view = view.next(&self.board)?;
                }
            }
        }
        Ok(occupation)
    }
}

fn describe(office: Office, Holder { address, pid, .. }: &Holder) -> String {
    match address.is_empty() {
        true => format!("another command, with pid {pid}, is running on it; wait for that"),
        false => format!("{address} serves {office}; stop every server first, and the standbys"),
    }
}

impl Drop for Occupation {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|(holding, earlier)| holding.leave_to(earlier.as_ref()));
    }
}
