//! One client's metadata work, under each policy.
//!
//! Each policy has a server of its own in the one cluster, so that their runs can take turns.

use anyhow::Result;

use kinfs_figures::{print_ratio, turns, Samples};

use crate::{
    cluster::{host, scratch, timed, Mount},
    server::Server,
};

const POLICIES: [&str; 3] = ["adaptive", "notify", "revalidate"];

/// The fields are dropped in this order: the mount needs its server.
struct Contender {
    mount: Mount,
    server: Server,
    seconds: Samples,
    server_seconds: Samples,
    messages: Samples,
}

impl Contender {
    fn start(policy: &str) -> Result<Self> {
        let store = scratch(policy)?.join("store");
        let credential = format!("/tmp/credential-{policy}");
        host(&format!(
            "set -o pipefail; kinfs init {0}; \
            kinfs enroll {0} client1 | on 1 'umask 077; cat >{credential}'",
            store.display()
        ))?;
        let server = Server::start(&store, &["--policy", policy])?;
        let source = format!("server:{}:/", server.address.port());
        Ok(Self {
            mount: Mount::new(
                1,
                policy,
                format!("mount -t kinfs -o credential={credential} {source}"),
            )?,
            server,
            seconds: Samples::default(),
            server_seconds: Samples::default(),
            messages: Samples::default(),
        })
    }

    /// The server's seconds of CPU, and its messages in both directions, so far.
    fn load(&self) -> Result<(f64, f64)> {
        let [micros, received, sent] =
            self.server.counters(["cpu_micros", "messages_in", "messages_out"])?;
        Ok((micros as f64 / 1e6, (received + sent) as f64))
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
