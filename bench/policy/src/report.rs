//! Figures for each policy, and how those of `adaptive` compare with their target.

use crate::server::Counters;
use kinfs_proto::Policy;
use std::time::Duration;

/// The policies, in the order of a [`Comparison`].
pub const POLICIES: [Policy; 3] = [Policy::Notify, Policy::Revalidate, Policy::Adaptive];

/// What one policy cost. The means are per system call.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    pub calls_per_second: f64,
    pub cpu_micros: f64,
    pub messages: f64,
    pub latency_micros: f64,
    pub p99_micros: f64,
    pub change_micros: f64,
    pub files_revalidating: u64,
}

/// How long system calls took.
#[derive(Default)]
pub struct Latencies {
    pub reads: Vec<Duration>,
    pub changes: Vec<Duration>,
}

fn mean_micros(times: &[Duration]) -> f64 {
    times.iter().sum::<Duration>().as_secs_f64() * 1e6 / times.len().max(1) as f64
}

impl Figures {
    pub fn new([before, after]: [Counters; 2], latencies: &Latencies, span: Duration) -> Self {
        let mut all = [&latencies.reads[..], &latencies.changes].concat();
        all.sort_unstable();
        let calls = all.len().max(1) as f64;
        Self {
            calls_per_second: calls / span.as_secs_f64(),
            cpu_micros: (after.cpu_micros - before.cpu_micros) as f64 / calls,
            messages: (after.messages - before.messages) as f64 / calls,
            latency_micros: mean_micros(&all),
            p99_micros: all.get(all.len() * 99 / 100).map_or(0.0, |t| t.as_secs_f64() * 1e6),
            change_micros: mean_micros(&latencies.changes),
            files_revalidating: after.files_revalidating,
        }
    }

    /// The median of each figure.
    pub fn median(samples: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> f64| {
            let mut values: Vec<_> = samples.iter().map(figure).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        };
        Self {
            calls_per_second: median(|f| f.calls_per_second),
            cpu_micros: median(|f| f.cpu_micros),
            messages: median(|f| f.messages),
            latency_micros: median(|f| f.latency_micros),
            p99_micros: median(|f| f.p99_micros),
            change_micros: median(|f| f.change_micros),
            files_revalidating: median(|f| f.files_revalidating as f64) as u64,
        }
    }
}

pub struct Comparison(pub [Figures; 3]);

pub fn verdict(met: bool) -> &'static str {
    if met {
        "met"
    } else {
        "MISSED"
    }
}

impl Comparison {
    pub fn of(&self, policy: Policy) -> &Figures {
        &self.0[POLICIES.iter().take_while(|&&other| other != policy).count()]
    }

    pub fn print(&self, title: &str) {
        println!("\n{title}");
        println!(
            "  per call      CPU us  messages  latency us    p99 us  change us   calls/s  revalidated files"
        );
        for (policy, f) in POLICIES.iter().zip(&self.0) {
            println!(
                "  {:<10} {:9.2} {:9.3} {:11.1} {:9.0} {:10.0} {:9.0} {:>18}",
                policy.name(),
                f.cpu_micros,
                f.messages,
                f.latency_micros,
                f.p99_micros,
                f.change_micros,
                f.calls_per_second,
                if *policy == Policy::Adaptive {
                    f.files_revalidating.to_string()
                } else {
                    "-".into()
                },
            );
        }
    }

    /// Prints each figure of `adaptive` as a ratio to the lowest among `others`. `limit` is the
    /// target for the server's load, and `latency_limit` that for latency if there is one.
    pub fn judge(&self, others: &[Policy], limit: f64, latency_limit: Option<f64>) {
        let line = |name: &str, figure: fn(&Figures) -> f64, limit: Option<f64>| {
            let figures = others.iter().map(|&other| (other.name(), figure(self.of(other))));
            let Some((other, best)) = figures.min_by(|a, b| a.1.total_cmp(&b.1)) else { return };
            let ratio = figure(self.of(Policy::Adaptive)) / best;
            let target = limit.map(|l| format!(", target at most {l:.2}, {}", verdict(ratio <= l)));
            println!("  adaptive / {other:<10} {name:<8} {ratio:.2}{}", target.unwrap_or_default());
        };
        line("CPU", |figures| figures.cpu_micros, Some(limit));
        line("messages", |figures| figures.messages, Some(limit));
        line("latency", |figures| figures.latency_micros, latency_limit);
    }
}
