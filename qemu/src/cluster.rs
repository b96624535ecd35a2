//! The supervisor: brings the cluster up, runs the command, and judges the guests' logs.

use std::{
    env,
    fs::{self, File},
    io::{stderr, IsTerminal},
    iter,
    os::unix::fs::symlink,
    path::PathBuf,
    process::{Command, Stdio},
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use anyhow::{ensure, Context, Result};
use clap::Parser;

use crate::{
    accel::Accel,
    ceph::Ceph,
    console,
    delay::Delay,
    disk::Disk,
    fault,
    guest::Guest,
    layout::{Build, State},
    link::Link,
    network,
    options::{FileSystem, Kernel, Options, Store},
    process::{in_parallel, lock, output, shell_status, wait_until},
    servers::Servers,
};

const MOUNT_LIMIT: Duration = Duration::from_secs(120);

/// kmemleak reports only what is five seconds old, and was unchanged between two scans.
const LEAK_SCAN: &str =
    "k=/sys/kernel/debug/kmemleak; sleep 5; echo scan >$k && echo scan >$k && cat $k";

pub struct Cluster {
    pub guests: Vec<Guest>,
    /// The guests' links, in the order of the guests.
    pub links: Vec<Mutex<Link>>,
    /// The server's own disk, with `--server-disk`.
    pub disk: Option<Disk>,
    server_dir: PathBuf,
    /// The kinfs servers, under `--fs kinfs`.
    pub servers: Option<Mutex<Servers>>,
    pub ceph: Option<Ceph>,
    /// The command for the file system that is not kinfs, if there is one.
    rival: Option<String>,
    accel: Accel,
    build: Build,
    mount_options: String,
    /// The delay that is on each guest's link.
    delay: Mutex<Option<Delay>>,
}

pub fn main() -> Result<u8> {
    let options = Options::parse();
    let state = State::from_env()?;
    let build = Build::find(&options)?;
    let cluster = Arc::new(Cluster::start(&options, build, &state)?);

    let result = in_parallel(&cluster.guests, |guest| cluster.attach(guest)).and_then(|_| {
        fault::serve(&state, cluster.clone())?;
        run_command(&options, &state, &cluster)
    });
    let result = match result {
        Ok(0) if options.kernel == Kernel::Debug => cluster.report_leaks().map(u8::from),
        other => other,
    };
    let troubled = cluster.report_trouble();
    result.map(|status| if status == 0 && troubled { 1 } else { status })
}

fn progress(text: &str) {
    if stderr().is_terminal() {
        eprintln!("  {text}");
    }
}

/// A guest boots up to a second behind, which `make` on one would notice in the files of another.
fn set_clock(guest: &Guest) -> Result<()> {
    // The first time, most of the delay is in loading `date`.
    for _ in 0..2 {
        let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64();
        output(guest.on(&format!("date -s @{now:.3}")).stdin(Stdio::null()))
            .with_context(|| format!("cannot set the clock of guest {}", guest.number))?;
    }
    Ok(())
}

impl Cluster {
    fn start(options: &Options, build: Build, state: &State) -> Result<Self> {
        fs::create_dir(state.file("bin"))?;
        for name in ["on", "fault"] {
            symlink(build.root.join("target/release/kinfs-cluster"), state.file("bin").join(name))?;
        }
        symlink(build.kinfs(), state.file("bin/kinfs"))?;

        let accel = Accel::choose(&build, state)?;
        network::create(state, options.clients)?;
        progress(&format!("BOOT    {} guests under {}", options.clients, accel.name()));
        let guests = (1..=options.clients)
            .map(|n| Guest::start(n, accel, &build, state))
            .collect::<Result<_>>()?;
        let links = (1..=options.clients)
            .map(|n| Link::new(n, state).map(Mutex::new))
            .collect::<Result<_>>()?;
        let disk = options.server_disk.map(|size| Disk::create(state, size)).transpose()?;
        let server_dir = disk.as_ref().map_or(state.server_dir(), Disk::server_dir);
        let ceph = match options.store {
            Store::Local => None,
            Store::Rados => Some(Ceph::start(&build, state, options.osds.unwrap_or(1))?),
        };
        let servers = match options.fs {
            FileSystem::Kinfs => {
                let mut servers =
                    Servers::create(&build, state, server_dir.clone(), options, ceph.as_ref())?;
                servers.start_all()?;
                Some(servers.into())
            }
            _ => None,
        };
        let rival = options
            .fs
            .rival()
            .map(|name| format!("{}/qemu/rivals/run {name}", build.root.display()));
        if let Some(rival) = &rival {
            output(Command::new("sh").args(["-c", &format!("{rival} serve")]))
                .context("the servers do not start")?;
        }
        let (mount_options, delay) = (options.mount_opts.clone(), options.delay.into());
        Ok(Self {
            guests,
            links,
            disk,
            server_dir,
            servers,
            ceph,
            rival,
            accel,
            build,
            mount_options,
            delay,
        })
    }

    /// Waits for a guest to boot and to mount.
    fn attach(&self, guest: &Guest) -> Result<()> {
        guest.await_boot()?;
        set_clock(guest)?;
        let delay = *lock(&self.delay);
        delay.map(|delay| delay.impose(guest)).transpose()?;
        if let Some(rival) = &self.rival {
            return mount(guest, &format!("{rival} mount /mnt/kinfs"), Stdio::null());
        }
        let Some(servers) = &self.servers else { return Ok(()) };
        let credential = File::open(lock(servers).enroll(guest.number)?)?;
        let names = lock(servers).names();
        let (root, options) =
            (self.build.root.display(), self.mount_options.replace('\'', r"'\''"));
        mount(guest, &format!("{root}/qemu/guest-mount {names} '{options}'"), credential.into())
    }

    /// Boots a guest again unless it runs, and returns once it has mounted.
    pub fn boot(&self, guest: &Guest) -> Result<()> {
        if guest.is_running()? {
            return Ok(());
        }
        guest.power_on(self.accel, &self.build)?;
        self.attach(guest)
    }

    /// Replaces the delay on the link of each guest that runs.
    pub fn delay(&self, delay: Delay) -> Result<()> {
        in_parallel(
            &self.guests,
            |guest| if guest.is_running()? { delay.impose(guest) } else { Ok(()) },
        )?;
        *lock(&self.delay) = Some(delay);
        Ok(())
    }

    /// Prints what kmemleak finds, and returns whether it found anything.
    fn report_leaks(&self) -> Result<bool> {
        let leaked = in_parallel(&self.guests, |guest| {
            if !guest.is_running()? {
                return Ok(false);
            }
            let leaks = output(guest.on(LEAK_SCAN).stdin(Stdio::null()))
                .context("cannot scan for leaks")?;
            if !leaks.is_empty() {
                eprintln!(
                    "cluster: guest {} leaked memory:\n{}",
                    guest.number,
                    String::from_utf8_lossy(&leaks)
                );
            }
            Ok(!leaks.is_empty())
        })?;
        Ok(leaked.contains(&true))
    }

    /// Prints each log that reports a bug, and returns whether there was one.
    fn report_trouble(&self) -> bool {
        let mut found = false;
        for guest in &self.guests {
            if let Some(log) = console::trouble(&guest.console()) {
                eprintln!("cluster: the kernel of guest {} reported trouble:\n{log}", guest.number);
                found = true;
            }
        }
        found
    }
}

fn mount(guest: &Guest, text: &str, input: Stdio) -> Result<()> {
    let cannot = format!("guest {} cannot mount", guest.number);
    let mut on = guest.on(&format!("{text} >&2")).stdin(input).spawn()?;
    let ended = wait_until(MOUNT_LIMIT, || Ok(on.try_wait()?.is_some()))?;
    ensure!(ended, "{cannot}: no answer after {MOUNT_LIMIT:?}");
    let status = on.wait()?;
    ensure!(status.success(), "{cannot}: {status}");
    Ok(())
}

fn run_command(options: &Options, state: &State, cluster: &Cluster) -> Result<u8> {
    let inherited = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths(iter::once(state.file("bin")).chain(env::split_paths(&inherited)))?;
    let (program, arguments) = options.command.split_first().context("no command")?;
    let names = cluster.servers.as_ref().map(|servers| lock(servers).names());
    let status = Command::new(program)
        .args(arguments)
        .env("PATH", path)
        .env("KINFS_DIR", &cluster.server_dir)
        .envs(names.map(|names| ("KINFS_SERVERS", names)))
        .envs(cluster.ceph.iter().flat_map(Ceph::variables))
        .status();
    Ok(shell_status(status.with_context(|| format!("cannot run {}", program.display()))?))
}
