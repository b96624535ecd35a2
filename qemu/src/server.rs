//! One `kinfs serve`, on the host.

use std::{
    fs::{self, File},
    net::{SocketAddr, TcpStream},
    path::PathBuf,
    process::{Child, Command},
};

use anyhow::{ensure, Context, Result};
use nix::{
    sys::signal::{kill, Signal},
    unistd::Pid,
};

use crate::{
    layout::State,
    network,
    process::{wait_until, START_LIMIT},
};

/// What a server is started to do.
#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    /// One process is both servers.
    Both,
    Rank(u8),
    Share(u8),
}

pub struct Server {
    pub job: Job,
    pub port: u16,
    /// The path of the server's log and of its pid file, without the extension.
    path: PathBuf,
    process: Option<Child>,
    paused: bool,
}

impl Server {
    pub fn new(state: &State, name: &str, job: Job, port: u16) -> Self {
        Self { job, port, path: state.file(name), process: None, paused: false }
    }

    /// The server's pid, unless it has ended.
    fn pid(&mut self) -> Option<u32> {
        let process = self.process.as_mut()?;
        matches!(process.try_wait(), Ok(None)).then(|| process.id())
    }

    /// The server's pid, unless it has ended or is paused.
    pub fn running(&mut self) -> Option<u32> {
        self.pid().filter(|_| !self.paused)
    }

    fn address(&self) -> SocketAddr {
        (network::address(network::SERVER), self.port).into()
    }

    /// Lets the server go on if it is paused, and runs `serve` if it has ended.
    pub fn start(&mut self, mut serve: Command) -> Result<()> {
        if self.pid().is_some() {
            return self.set_paused(false);
        }
        serve.args(["--listen", &self.address().to_string()]);
        match self.job {
            Job::Both => &mut serve,
            Job::Rank(rank) => serve.args(["--role", "mds", "--rank", &rank.to_string()]),
            Job::Share(share) => serve.args(["--role", "iod", "--share", &share.to_string()]),
        };
        let log =
            File::options().create(true).append(true).open(self.path.with_extension("log"))?;
        let process =
            serve.stdout(log.try_clone()?).stderr(log).spawn().context("cannot run kinfs serve")?;
        fs::write(self.path.with_extension("pid"), format!("{}\n", process.id()))?;
        (self.process, self.paused) = (Some(process), false);
        Ok(())
    }

    pub fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.path.with_extension("log"))?.trim().into())
    }

    pub fn ensure_alive(&mut self) -> Result<()> {
        ensure!(self.pid().is_some(), "the server ended: {}", self.log()?);
        Ok(())
    }

    pub fn await_listening(&mut self) -> Result<()> {
        let address = self.address();
        let accepts = wait_until(START_LIMIT, || {
            self.ensure_alive().map(|()| TcpStream::connect(address).is_ok())
        })?;
        ensure!(accepts, "the server does not listen on {address}: {}", self.log()?);
        Ok(())
    }

    pub fn set_paused(&mut self, paused: bool) -> Result<()> {
        if let Some(pid) = self.pid() {
            kill(
                Pid::from_raw(pid as i32),
                if paused { Signal::SIGSTOP } else { Signal::SIGCONT },
            )?;
            self.paused = paused;
        }
        Ok(())
    }

    pub fn kill(&mut self) -> Result<()> {
        if let Some(mut process) = self.process.take() {
            process.kill()?;
            process.wait()?;
        }
        Ok(())
    }
}
