//! What the link between two guests carries without kinfs, in MB/s.

use anyhow::{Context, Result};

use kinfs_figures::Samples;

use super::task::Task;
use crate::{
    cluster::{host, on_each},
    work::BLOCK,
    worker::Worker,
};

const STREAMS: usize = 5;
const STREAM_MEBIBYTES: u64 = 128;
/// The number of exchanges, of 1 MiB each way.
const EXCHANGES: usize = 8;

/// Measures one stream from the first guest to the second.
pub fn tcp(sender: &mut Worker, receiver: &mut Worker) -> Result<Samples> {
    let mut rates = Samples::default();
    for _ in 0..STREAMS {
        receiver.begin(&Task::Receive)?;
        let send = Task::Send { host: "client2".into(), mebibytes: STREAM_MEBIBYTES };
        let seconds = sender.perform(&send)?;
        receiver.finish()?;
        rates.add((STREAM_MEBIBYTES * BLOCK as u64) as f64 / seconds / 1e6);
    }
    Ok(rates)
}

/// Measures large messages over Soft-RoCE, one way at a time.
pub fn rdma() -> Result<f64> {
    host("command -v ibv_rc_pingpong")
        .context("the RDMA tools are not installed; install ibverbs-providers and ibverbs-utils")?;
    // The address of eth0 is the GID that has an IPv4 address in it.
    let exchange = format!(
        "gid=$(grep -l :ffff: /sys/class/infiniband/rxe0/ports/1/gids/[0-3]); \
        exchange() {{ timeout 60 ibv_rc_pingpong -e -g ${{gid##*/}} -r 4 -s {BLOCK} -n {EXCHANGES} $1; }}"
    );
    let outputs = on_each(2, |guest| match guest {
        1 => format!(
            "{exchange}; for _ in {{1..20}}; do sleep 0.5; exchange client2 2>&1 && break; done"
        ),
        _ => format!("{exchange}; exchange"),
    })?;
    let rate =
        outputs[0].lines().find_map(|line| line.strip_suffix(" Mbit/sec")?.rsplit(' ').next());
    let rate = rate.with_context(|| format!("ibv_rc_pingpong gave no rate:\n{}", outputs[0]))?;
    Ok(rate.parse::<f64>()? / 8.0)
}
