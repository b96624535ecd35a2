//! One client alone creates, stats and removes files and directories.

use crate::client::{Client, Tasks};
use crate::report::{Comparison, Figures, Latencies, POLICIES};
use crate::server::{Counters, Server};
use anyhow::Result;
use kinfs_proto::{Kind, Policy};
use std::time::{Duration, Instant};

/// The number of files, and also of directories.
const COUNT: usize = 2000;
/// The policies alternate after this many calls, so that changes in the machine's speed hit all alike.
const BATCH: usize = 20;

#[derive(Clone, Copy)]
enum Step {
    Create(Kind),
    Stat,
    Remove,
}

struct Candidate {
    server: Server,
    client: Client,
    before: Counters,
    latencies: Latencies,
}

impl Candidate {
    async fn make_calls(&mut self, step: Step, names: &[String]) -> Result<()> {
        for name in names {
            let start = Instant::now();
            let times = match step {
                Step::Stat => self.client.stat(name).await.map(|()| &mut self.latencies.reads),
                Step::Create(kind) => {
                    self.client.create(name, kind).await.map(|()| &mut self.latencies.changes)
                }
                Step::Remove => {
                    self.client.remove(name).await.map(|()| &mut self.latencies.changes)
                }
            };
            times?.push(start.elapsed());
        }
        Ok(())
    }

    async fn figures(&self) -> Result<Figures> {
        let Latencies { reads, changes } = &self.latencies;
        let busy: Duration = reads.iter().chain(changes).sum();
        Ok(Figures::new([self.before, self.server.counters().await?], &self.latencies, busy))
    }
}

async fn run(tasks: &Tasks) -> Result<Comparison> {
    let mut candidates = Vec::new();
    for policy in POLICIES {
        let server = Server::start(policy)?;
        let client = Client::mount(&server, 0, tasks).await?;
        let before = server.counters().await?;
        candidates.push(Candidate { server, client, before, latencies: Latencies::default() });
    }
    let names: Vec<_> = (0..COUNT).map(|number| format!("entry{number}")).collect();
    for kind in [Kind::File, Kind::Directory] {
        for step in [Step::Create(kind), Step::Stat, Step::Remove] {
            for (round, names) in names.chunks(BATCH).enumerate() {
                for place in 0..POLICIES.len() {
                    candidates[(round + place) % POLICIES.len()].make_calls(step, names).await?;
                }
            }
        }
    }
    let mut comparison = Comparison(Default::default());
    for (figures, candidate) in comparison.0.iter_mut().zip(&candidates) {
        *figures = candidate.figures().await?;
    }
    Ok(comparison)
}

pub async fn compare() -> Result<()> {
    let tasks = Tasks::default();
    let comparison = tasks.guard(run(&tasks)).await?;
    comparison
        .print(&format!("Quiet: create, stat and remove {COUNT} files and {COUNT} directories"));
    comparison.judge(&[Policy::Notify], 1.05, Some(1.05));
    Ok(())
}
