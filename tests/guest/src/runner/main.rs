//! Tests of kinfs through its module. This program boots each cluster that the chosen tests need,
//! with itself as the cluster's command, and adds up the results.

mod accounts;
mod chaos;
mod client;
mod counters;
mod faults;
mod ldap;
mod mock;
mod module;
mod plan;
mod prelude;
mod probe;
mod process;
mod relay;
mod roles;
mod servers;
mod suite;
mod suites;
mod test;

use std::{
    env,
    io::{BufRead, BufReader},
    process::{Command, ExitCode, Stdio},
    time::Instant,
};

use anyhow::{ensure, Context, Result};
use clap::Parser;

use plan::{Cluster, Options, CLUSTERS, DISK_SIZE};

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    if let Some(name) = &options.inside {
        let cluster = CLUSTERS.iter().find(|cluster| cluster.name == name);
        cluster.context("no such cluster")?.run_tests(&options);
        return Ok(ExitCode::SUCCESS);
    }
    let names: Vec<_> =
        CLUSTERS.iter().flat_map(|cluster| cluster.chosen(&options)).map(|test| test.0).collect();
    let left_out = Vec::from_iter(CLUSTERS.iter().flat_map(|cluster| cluster.left_out(&options)));
    if !options.list {
        left_out.iter().for_each(|(name, reason)| println!("test {name} ... ignored, {reason}"));
    }
    if names.is_empty() {
        eprintln!("kinfs-guest-tests: no test has such a name; see --list");
        return Ok(ExitCode::FAILURE);
    }
    if options.list {
        names.iter().for_each(|name| println!("{name}: test"));
        return Ok(ExitCode::SUCCESS);
    }

    ensure!(probe::program().exists(), "kinfs-probe is not built; run \"make guest-tests\"");
    println!("\nrunning {} tests", names.len());
    let (began, mut results) = (Instant::now(), Results::default());
    for cluster in CLUSTERS {
        run_cluster(cluster, &options, &mut results)?;
    }
    Ok(results.conclude(began))
}

#[derive(Default)]
struct Results {
    passed: usize,
    failed: Vec<String>,
}

impl Results {
    fn fail(&mut self, name: String, reason: &str) {
        println!("test {name} ... FAILED\n    {reason}");
        self.failed.push(name);
    }

    fn conclude(self, began: Instant) -> ExitCode {
        let (verdict, status) = if self.failed.is_empty() {
            ("ok", ExitCode::SUCCESS)
        } else {
            println!("\nfailures:\n    {}", self.failed.join("\n    "));
            ("FAILED", ExitCode::FAILURE)
        };
        println!(
            "\ntest result: {verdict}. {} passed; {} failed; finished in {:.2}s\n",
            self.passed,
            self.failed.len(),
            began.elapsed().as_secs_f64()
        );
        status
    }
}

fn run_cluster(cluster: &Cluster, options: &Options, results: &mut Results) -> Result<()> {
    let mut awaited: Vec<_> = cluster.chosen(options).into_iter().map(|test| test.0).collect();
    if awaited.is_empty() {
        return Ok(());
    }
    let myself = env::current_exe()?;
    let checkout = kinfs_cluster::checkout()?;
    if let Some(script) = cluster.set_up {
        // If it fails it says why, and only the tests that needed it fail too.
        Command::new(checkout.join(script)).status().context("cannot run the cluster's set-up")?;
    }
    let mut child = Command::new(checkout.join("qemu/cluster"))
        .args(["--kernel", &options.kernel, "--serve-opts", &cluster.serve_options()])
        .args(["--store", &options.store])
        .args(cluster.at_scale.iter().flat_map(|options| options.split(' ')))
        .args(cluster.has_disk(options).then(|| format!("--server-disk={DISK_SIZE}")))
        .args(["--clients", &cluster.guests.to_string()])
        .args(["--mount-opts", cluster.mount_options, "--"])
        .arg(&myself)
        .args(["--inside", cluster.name])
        .args(env::args_os().skip(1))
        .envs(cluster.memory.map(|memory| ("KINFS_KERNEL_ARGS", format!("mem={memory}M"))))
        .envs(cluster.processors.map(|count| ("KINFS_GUEST_CPUS", count.to_string())))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot run qemu/cluster")?;

    for line in BufReader::new(child.stdout.take().context("no output")?).lines() {
        let line = line?;
        println!("{line}");
        let result = line.strip_prefix("test ").and_then(|rest| rest.split_once(" ... "));
        let Some((name, verdict)) = result else { continue };
        awaited.retain(|awaited| awaited != name);
        if verdict.starts_with("ok") {
            results.passed += 1;
        } else {
            results.failed.push(name.into());
        }
    }
    let status = child.wait()?;
    for name in awaited {
        results.fail(name, "its cluster ended first");
    }
    if !status.success() {
        let reason = format!("the cluster failed, or a kernel logged trouble ({status})");
        results.fail(format!("{}::cluster", cluster.name), &reason);
    }
    Ok(())
}
