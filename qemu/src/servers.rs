//! The file system, and the processes that serve it.

use std::{
    fs,
    path::PathBuf,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use anyhow::{ensure, Context, Result};
use serde_json::Value;

use crate::{
    ceph::Ceph,
    layout::{Build, State},
    options::Options,
    process::{output, wait_until, START_LIMIT},
    server::{Job, Server},
};

/// The port of the first process, and the default of a mount.
const PORT: u16 = 7433;
/// The other processes have the ports from this one on.
const MORE_PORTS: u16 = 7440;
/// The time between two questions as to who serves what, each of which connects to Ceph.
const PAUSE: Duration = Duration::from_millis(100);

pub struct Servers {
    kinfs: PathBuf,
    state: State,
    directory: PathBuf,
    options: String,
    on_rados: bool,
    /// Every process, with the standbys last.
    all: Vec<Server>,
    standbys: usize,
}

/// The name and the job of each process, with the standbys last.
fn jobs(options: &Options) -> Vec<(String, Job)> {
    if !options.has_separate_servers() {
        return vec![("server".into(), Job::Both)];
    }
    let each = |name: &'static str, count: Option<u8>, job: fn(u8) -> Job| {
        (0..count.unwrap_or(1)).map(move |number| (format!("{name}{number}"), job(number)))
    };
    let standbys = each("standby", options.ranks, Job::Rank).filter(|_| options.standby);
    let active = each("mds", options.ranks, Job::Rank);
    active.chain(each("iod", options.io_servers, Job::Share)).chain(standbys).collect()
}

impl Servers {
    /// Makes a new file system in `directory`, without serving it yet.
    pub fn create(
        build: &Build,
        state: &State,
        directory: PathBuf,
        options: &Options,
        ceph: Option<&Ceph>,
    ) -> Result<Self> {
        let ports = [PORT].into_iter().chain(MORE_PORTS..);
        let all = jobs(options).into_iter().zip(ports);
        let servers = Self {
            kinfs: build.kinfs(),
            state: state.clone(),
            directory,
            options: options.serve_opts.clone(),
            on_rados: ceph.is_some(),
            all: all.map(|((name, job), port)| Server::new(state, &name, job, port)).collect(),
            standbys: if options.standby { options.ranks.unwrap_or(1).into() } else { 0 },
        };
        let mut init = servers.kinfs("init");
        init.args(ceph.iter().flat_map(|ceph| ceph.init_options()));
        output(init.args(options.io_servers.map(|count| format!("--io-servers={count}"))))?;
        Ok(servers)
    }

    fn kinfs(&self, verb: &str) -> Command {
        let mut kinfs = Command::new(&self.kinfs);
        kinfs.arg(verb).arg(&self.directory).stdin(Stdio::null());
        kinfs
    }

    /// Returns the file that holds the guest's new credential.
    pub fn enroll(&self, guest: u8) -> Result<PathBuf> {
        let path = self.state.file(&format!("credential{guest}"));
        fs::write(&path, output(self.kinfs("enroll").arg(format!("client{guest}")))?)?;
        Ok(path)
    }

    /// What a mount names: the servers of the root.
    pub fn names(&self) -> String {
        let standby = self.all.iter().skip(1).find(|server| server.job == Job::Rank(0));
        standby.map_or("server".into(), |standby| format!("server,server:{}", standby.port))
    }

    /// The places of the processes that were started for `job`.
    fn doing(&self, job: Job) -> Result<Vec<usize>> {
        let alone = matches!(job, Job::Rank(0) | Job::Share(0)).then_some(Job::Both);
        let fits = |&at: &usize| self.all[at].job == job || Some(self.all[at].job) == alone;
        let found = Vec::from_iter((0..self.all.len()).filter(fits));
        ensure!(!found.is_empty(), "this cluster has no such server; they count from 0");
        Ok(found)
    }

    /// Starts the servers that do not run. The standbys come last, so that they stay that.
    pub fn start_all(&mut self) -> Result<()> {
        let active = self.all.len() - self.standbys;
        self.bring_back(&Vec::from_iter(0..active))?;
        self.bring_back(&Vec::from_iter(active..self.all.len()))
    }

    pub fn kill_all(&mut self) -> Result<()> {
        self.all.iter_mut().try_for_each(Server::kill)
    }

    /// Starts or resumes whichever process for `job` is down.
    pub fn start(&mut self, job: Job) -> Result<()> {
        self.bring_back(&self.doing(job)?)
    }

    /// Starts the servers at `places`, and returns once they accept connections, and their jobs are
    /// being done.
    fn bring_back(&mut self, places: &[usize]) -> Result<()> {
        for &at in places {
            let mut serve = self.kinfs("serve");
            serve.args(self.options.split_whitespace());
            self.all[at].start(serve)?;
        }
        for &at in places {
            self.all[at].await_listening()?;
            let roles = match self.all[at].job {
                _ if !self.on_rados => vec![],
                Job::Both => vec![Job::Rank(0), Job::Share(0)],
                job => vec![job],
            };
            roles.into_iter().try_for_each(|job| self.await_holder(job, at).map(drop))?;
        }
        Ok(())
    }

    /// The process for `job`, or of two that run the active one.
    pub fn active(&mut self, job: Job) -> Result<&mut Server> {
        let places = self.doing(job)?;
        let running = places.iter().copied().filter(|&at| self.all[at].running().is_some());
        let at = match Vec::from_iter(running)[..] {
            [] => places[0],
            [only] => only,
            [first, ..] => self.await_holder(job, first)?,
        };
        Ok(&mut self.all[at])
    }

    /// The place of the process that does `job`, once one does. The process at `candidate` must not
    /// end.
    fn await_holder(&mut self, job: Job, candidate: usize) -> Result<usize> {
        let mut holder = None;
        wait_until(START_LIMIT, || {
            self.all[candidate].ensure_alive()?;
            let pid = self.holder(job)?;
            holder =
                self.all.iter_mut().position(|server| pid.is_some() && server.running() == pid);
            if holder.is_none() {
                thread::sleep(PAUSE);
            }
            Ok(holder.is_some())
        })?;
        let log = self.all[candidate].log()?;
        holder.with_context(|| format!("no server has taken up its work: {log}"))
    }

    fn holder(&self, job: Job) -> Result<Option<u32>> {
        let (kind, number) = match job {
            Job::Both => return Ok(None),
            Job::Rank(rank) => ("rank", rank),
            Job::Share(share) => ("share", share),
        };
        let roles: Vec<Value> =
            serde_json::from_slice(&output(self.kinfs("servers").arg("--json"))?)?;
        let held =
            |it: &&Value| it["office"] == kind && it["number"] == number && it["alive"] == true;
        Ok(roles.iter().find(held).and_then(|it| it["pid"].as_u64()?.try_into().ok()))
    }
}
