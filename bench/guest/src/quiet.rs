//! One client's metadata work, under each policy.
//!
//! Each policy has a server of its own in the one cluster, so that their runs can take turns.

use std::{fs::File, net::TcpListener, process::Command};

use anyhow::{Context, Result};
use serde_json::Value;

use kinfs_figures::{print_ratio, turns, Samples};

use crate::cluster::{host, scratch, timed, Daemon, Mount};

const POLICIES: [&str; 3] = ["adaptive", "notify", "revalidate"];

/// The fields are dropped in this order: the mount needs its server.
struct Contender {
    mount: Mount,
    _server: Daemon,
    store: String,
    seconds: Samples,
    server_seconds: Samples,
    messages: Samples,
}

impl Contender {
    fn start(policy: &str) -> Result<Self> {
        let directory = scratch(policy)?;
        let store = directory.join("store").display().to_string();
        let credential = format!("/tmp/credential-{policy}");
        host(&format!(
            "set -o pipefail; kinfs init {store}; \
            kinfs enroll {store} client1 | on 1 'umask 077; cat >{credential}'"
        ))?;
        let address = TcpListener::bind("server:0")?.local_addr()?;
        let log = File::create(directory.join("log"))?;
        let mut serve = Command::new("kinfs");
        serve.args(["serve", &store, "--policy", policy, "--listen", &address.to_string()]);
        let server = Daemon::start(serve.stdout(log.try_clone()?).stderr(log), address)?;
        let source = format!("server:{}:/", address.port());
        Ok(Self {
            mount: Mount::new(
                policy,
                format!("mount -t kinfs -o credential={credential} {source}"),
            )?,
            _server: server,
            store,
            seconds: Samples::default(),
            server_seconds: Samples::default(),
            messages: Samples::default(),
        })
    }

    /// The server's seconds of CPU, and its messages in both directions, so far.
    fn load(&self) -> Result<(f64, f64)> {
        let stats: Value =
            serde_json::from_str(&host(&format!("kinfs stats --json {}", self.store))?)?;
        let get = |name| stats[name].as_f64().with_context(|| format!("no counter {name}"));
        Ok((get("cpu_micros")? / 1e6, get("messages_in")? + get("messages_out")?))
    }

    fn measure(&mut self) -> Result<()> {
        let before = self.load()?;
        self.seconds.add(timed(&format!("quiet {}", self.mount.point))?);
        // Whatever is given back later is part of this run's cost, and of no other's.
        self.mount.again()?;
        let after = self.load()?;
        self.server_seconds.add(after.0 - before.0);
        self.messages.add(after.1 - before.1);
        Ok(())
    }
}

pub fn compare(runs: u8) -> Result<()> {
    println!(
        "\nCreate, stat and remove 1,000 files and 1,000 directories: median (range) of {runs}"
    );
    let mut contenders = POLICIES.into_iter().map(Contender::start).collect::<Result<Vec<_>>>()?;
    for run in 0..runs {
        turns(run, POLICIES.len()).try_for_each(|index| contenders[index].measure())?;
    }
    println!("  {:<12}{:<28}{:<28}messages", "", "seconds", "server CPU, seconds");
    for (policy, each) in POLICIES.iter().zip(&contenders) {
        println!("  {policy:<12}{:<28}{:<28}{}", each.seconds, each.server_seconds, each.messages);
    }
    let (adaptive, notify, limit) = (&contenders[0], &contenders[1], Some(1.05));
    print_ratio("time, adaptive / notify", &adaptive.seconds, &notify.seconds, limit);
    print_ratio(
        "server CPU, adaptive / notify",
        &adaptive.server_seconds,
        &notify.server_seconds,
        limit,
    );
    print_ratio("messages, adaptive / notify", &adaptive.messages, &notify.messages, limit);
    Ok(())
}
