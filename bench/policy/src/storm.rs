//! Many clients stat files that a few keep touching.

use crate::client::{Client, Tasks};
use crate::on_one_thread;
use crate::report::{Comparison, Figures, Latencies, POLICIES};
use crate::server::Server;
use anyhow::Result;
use kinfs_proto::{Kind, Policy};
use std::cell::{Cell, RefCell};
use std::future::Future;
use std::rc::Rc;
use std::time::Duration;
use tokio::time::{interval_at, sleep_until, Instant, Interval, MissedTickBehavior};

/// The number of files in the stormy set, and also in the quiet one.
pub const FILES: usize = 100;
const WRITERS: usize = 5;
const READ_PERIOD: Duration = Duration::from_millis(10);
/// The time that `adaptive` is allowed for settling.
pub const SETTLING: Duration = Duration::from_secs(3);
const SAMPLE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Load {
    /// The number of clients, including the writers.
    pub clients: usize,
    /// The time between two updates of one file.
    pub period: Duration,
    /// Whether each stat of a stormy file is followed by one of a quiet file.
    pub mixed: bool,
}

impl Load {
    pub const STORM: Self = Self { clients: 300, period: Duration::from_secs(1), mixed: false };

    fn rate(self) -> f64 {
        1.0 / self.period.as_secs_f64()
    }

    /// Rounds `span` up to a whole number of rounds of updates.
    fn whole_rounds(self, span: Duration) -> Duration {
        self.period * span.div_duration_f64(self.period).ceil() as u32
    }

    pub fn describe(self) -> String {
        format!("{} clients, {FILES} files, each touched at {} Hz", self.clients, self.rate())
    }
}

/// A server with its clients. Each reader stats a random file in every period, and so each file
/// once a second on average.
pub struct Cluster {
    pub server: Rc<Server>,
    /// Whether the writers go on.
    pub stormy: Cell<bool>,
    load: Load,
    /// The stormy files, and then the quiet ones.
    names: Vec<String>,
    writers: Vec<Client>,
    latencies: RefCell<Latencies>,
}

/// A client that falls behind drops the calls that it has missed.
fn every(period: Duration, first: Instant) -> Interval {
    let mut interval = interval_at(first, period);
    interval.set_missed_tick_behavior(MissedTickBehavior::Skip);
    interval
}

async fn all_at_once<T: 'static>(
    jobs: impl Iterator<Item = impl Future<Output = Result<T>> + 'static>,
) -> Result<Vec<T>> {
    let mut results = Vec::new();
    for job in jobs.map(tokio::task::spawn_local).collect::<Vec<_>>() {
        results.push(job.await??);
    }
    Ok(results)
}

impl Cluster {
    /// Starts the readers, with warm caches.
    pub async fn start(policy: Policy, load: Load, tasks: &Tasks) -> Result<Rc<Self>> {
        let server = Rc::new(Server::start(policy)?);
        let mounts = (0..load.clients).map(|number| {
            let (server, tasks) = (server.clone(), tasks.clone());
            async move { Client::mount(&server, number, &tasks).await }
        });
        let mut writers = all_at_once(mounts).await?;
        let count = if load.mixed { 2 * FILES } else { FILES };
        let names: Vec<_> = (0..count).map(|number| format!("file{number}")).collect();
        for name in &names {
            writers[0].create(name, Kind::File).await?;
        }
        let readers = writers.split_off(WRITERS);
        let (stormy, latencies) = Default::default();
        let cluster = Rc::new(Self { server, stormy, load, names, writers, latencies });

        all_at_once(readers.iter().map(|reader| cluster.clone().warm(reader.clone()))).await?;
        let (start, stagger) = (Instant::now(), READ_PERIOD / readers.len() as u32);
        for (number, reader) in (0..).zip(readers) {
            tasks.spawn(cluster.clone().read(reader, number, start + stagger * number));
        }
        Ok(cluster)
    }

    async fn warm(self: Rc<Self>, reader: Client) -> Result<()> {
        for name in &self.names {
            reader.stat(name).await?;
        }
        Ok(())
    }

    async fn read(self: Rc<Self>, reader: Client, number: u32, first: Instant) -> Result<()> {
        let (mut ticks, mut rng) =
            (every(READ_PERIOD, first), fastrand::Rng::with_seed(number.into()));
        loop {
            ticks.tick().await;
            for set in self.names.chunks(FILES) {
                let start = Instant::now();
                reader.stat(&set[rng.usize(..FILES)]).await?;
                self.latencies.borrow_mut().reads.push(start.elapsed());
            }
        }
    }

    /// Starts the writers, whose first round is at once.
    pub fn start_writers(self: &Rc<Self>, tasks: &Tasks) {
        self.stormy.set(true);
        for number in 0..WRITERS {
            tasks.spawn(self.clone().write(number));
        }
    }

    async fn write(self: Rc<Self>, number: usize) -> Result<()> {
        let mut ticks = every(self.load.period, Instant::now());
        loop {
            ticks.tick().await;
            if !self.stormy.get() {
                return Ok(());
            }
            for name in self.names[..FILES].iter().skip(number).step_by(WRITERS) {
                let start = Instant::now();
                self.writers[number].touch(name).await?;
                self.latencies.borrow_mut().changes.push(start.elapsed());
            }
        }
    }
}

async fn measure(policy: Policy, load: Load, tasks: &Tasks) -> Result<Figures> {
    let cluster = Cluster::start(policy, load, tasks).await?;
    cluster.start_writers(tasks);
    // A fixed policy is steady after one round of updates. The sample begins just before another.
    let warm_up = if policy == Policy::Adaptive { SETTLING } else { load.period };
    let boundary = Instant::now() + load.whole_rounds(warm_up) - READ_PERIOD * 2;
    sleep_until(boundary).await;
    let (before, start) = (cluster.server.counters().await?, Instant::now());
    cluster.latencies.take();
    sleep_until(boundary + load.whole_rounds(SAMPLE)).await;
    let after = cluster.server.counters().await?;
    Ok(Figures::new([before, after], &cluster.latencies.take(), start.elapsed()))
}

fn measure_all(load: Load) -> Result<Comparison> {
    let mut runs = <[Vec<Figures>; 3]>::default();
    // Each policy goes first once, so that a drift in the machine's speed favours none.
    for round in 0..POLICIES.len() {
        for index in (0..POLICIES.len()).map(|place| (round + place) % POLICIES.len()) {
            let tasks = Tasks::default();
            runs[index].push(on_one_thread(tasks.guard(measure(POLICIES[index], load, &tasks)))?);
        }
    }
    Ok(Comparison(runs.map(|runs| Figures::median(&runs))))
}

pub fn compare(load: Load) -> Result<Comparison> {
    let comparison = measure_all(load)?;
    comparison.print(&format!("Storm: {}", load.describe()));
    comparison.judge(&[Policy::Notify, Policy::Revalidate], 1.10, Some(1.10));
    Ok(comparison)
}

pub fn compare_mixed() -> Result<()> {
    // Fewer clients, so that one thread can keep up with two questions from each in every period.
    let load = Load { clients: 100, mixed: true, ..Load::STORM };
    for load in [load, Load { period: load.period / 4, ..load }] {
        let comparison = measure_all(load)?;
        comparison.print(&format!("Mixed: {}, beside {FILES} quiet files", load.describe()));
        comparison.judge(&[Policy::Notify], 0.70, None);
        comparison.judge(&[Policy::Revalidate], 0.70, None);
    }
    Ok(())
}

/// The rate at which the ratio passes one, between two measured points, on logarithmic scales.
fn crossing(points: &[(f64, f64)]) -> Option<f64> {
    let pair = points.windows(2).rfind(|pair| pair[0].1 < 1.0 && pair[1].1 >= 1.0)?;
    let [(slow, below), (fast, above)] = [pair[0], pair[1]];
    Some(slow * (fast / slow).powf(below.ln() / (below / above).ln()))
}

/// Compares at a slower and a faster rate than that of `storm`, the figures of [`Load::STORM`].
pub fn find_crossing(storm: Comparison) -> Result<()> {
    let at = |period| Load { period, ..Load::STORM };
    let (slow, fast) = (at(Load::STORM.period * 2), at(Load::STORM.period / 2));
    let mut points = Vec::new();
    for (load, comparison) in [(slow, compare(slow)?), (Load::STORM, storm), (fast, compare(fast)?)]
    {
        let cpu = |policy| comparison.of(policy).cpu_micros;
        points.push((load.rate(), cpu(Policy::Notify) / cpu(Policy::Revalidate)));
    }
    let ratios: Vec<_> =
        points.iter().map(|(rate, ratio)| format!("{ratio:.2} at {rate}")).collect();
    println!("\nnotify / revalidate in CPU, by updates a second: {}", ratios.join(", "));
    match crossing(&points) {
        Some(rate) => {
            println!("notify stops winning at about {rate:.1} updates of each file a second")
        }
        None => println!("the winner does not change from notify to revalidate at these rates"),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::crossing;

    #[test]
    fn the_crossing_lies_between_the_rates_at_which_the_winner_differs() {
        let rate = crossing(&[(0.5, 0.25), (1.0, 0.5), (4.0, 2.0)]).unwrap();
        assert!((rate - 2.0).abs() < 1e-9, "{rate}");
        assert_eq!(crossing(&[(0.5, 0.25), (1.0, 0.5)]), None);
    }
}
