//! How long `adaptive` takes to follow a change from quiet to storm, and back.

use crate::client::Tasks;
use crate::report::verdict;
use crate::storm::{Cluster, Load, FILES, SETTLING};
use anyhow::Result;
use kinfs_proto::Policy;
use std::time::Duration;
use tokio::time::{sleep, Instant};

/// A phase is long enough to show flapping, and half a period more, to end between two rounds.
const PHASE: Duration = Duration::from_millis(6500);
const SAMPLING: Duration = Duration::from_millis(100);
/// Settled means that the files under `revalidate` stay this close to their final number.
const TOLERANCE: u64 = FILES as u64 / 10;

/// When the samples came close to the last one for good.
fn settling_time(samples: &[(Duration, u64)]) -> Duration {
    let level = samples.last().map_or(0, |(_, files)| *files);
    let unsettled = samples.iter().rposition(|(_, files)| files.abs_diff(level) > TOLERANCE);
    unsettled.map_or(Duration::ZERO, |index| samples[index + 1].0)
}

async fn watch(cluster: &Cluster, phase: &str) -> Result<()> {
    let (start, before) = (Instant::now(), cluster.server.counters().await?);
    let (mut samples, mut last) = (vec![(Duration::ZERO, before.files_revalidating)], before);
    while start.elapsed() < PHASE {
        sleep(SAMPLING).await;
        last = cluster.server.counters().await?;
        samples.push((start.elapsed(), last.files_revalidating));
    }
    let time = settling_time(&samples);
    println!(
        "  {phase}: {:.1} s, target at most {} s, {}; {} files revalidated after {} policy changes",
        time.as_secs_f64(),
        SETTLING.as_secs(),
        verdict(time <= SETTLING),
        last.files_revalidating,
        last.policy_changes - before.policy_changes,
    );
    Ok(())
}

pub async fn measure() -> Result<()> {
    let (tasks, load) = (Tasks::default(), Load::STORM);
    println!("\nSettling: {}", load.describe());
    let phases = async {
        let cluster = Cluster::start(Policy::Adaptive, load, &tasks).await?;
        sleep(load.period).await;
        cluster.start_writers(&tasks);
        watch(&cluster, "quiet to storm").await?;
        cluster.stormy.set(false);
        watch(&cluster, "storm to quiet").await
    };
    tasks.guard(phases).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relapse_counts_as_not_settled() {
        let samples = (0..).map(Duration::from_secs).zip([0, 100, 50, 95, 100]);
        assert_eq!(settling_time(&samples.collect::<Vec<_>>()), Duration::from_secs(3));
    }
}
