//! The kinfs server, on the host.

use std::{
    fs::{self, File},
    net::{SocketAddr, TcpStream},
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{ensure, Context, Result};

use crate::{
    layout::{Build, State},
    network,
    process::{output, wait_until},
};

const PORT: u16 = 7433;
const START_LIMIT: Duration = Duration::from_secs(60);

pub struct Server {
    kinfs: PathBuf,
    state: State,
    options: String,
    process: Option<Child>,
}

impl Server {
    /// Makes a new file system, without serving it yet.
    pub fn create(build: &Build, state: &State, options: &str) -> Result<Self> {
        let server = Self {
            kinfs: build.kinfs(),
            state: state.clone(),
            options: options.into(),
            process: None,
        };
        output(&mut server.kinfs("init"))?;
        Ok(server)
    }

    fn kinfs(&self, verb: &str) -> Command {
        let mut kinfs = Command::new(&self.kinfs);
        kinfs.arg(verb).arg(self.state.server_dir()).stdin(Stdio::null());
        kinfs
    }

    /// Returns the file that holds the guest's new credential.
    pub fn enroll(&self, guest: u8) -> Result<PathBuf> {
        let path = self.state.file(&format!("credential{guest}"));
        fs::write(&path, output(self.kinfs("enroll").arg(format!("client{guest}")))?)?;
        Ok(path)
    }

    /// Starts the server unless it runs, and returns once it accepts connections.
    pub fn start(&mut self) -> Result<()> {
        if self.process.as_mut().is_some_and(|process| matches!(process.try_wait(), Ok(None))) {
            return Ok(());
        }
        let address = SocketAddr::from((network::address(network::SERVER), PORT));
        let log_path = self.state.file("server.log");
        let log = File::options().create(true).append(true).open(&log_path)?;
        let mut serve = self.kinfs("serve");
        serve.args(["--listen", &address.to_string()]).args(self.options.split_whitespace());
        let process =
            serve.stdout(log.try_clone()?).stderr(log).spawn().context("cannot run kinfs serve")?;
        let process = self.process.insert(process);
        fs::write(self.state.file("server.pid"), format!("{}\n", process.id()))?;

        let accepts = wait_until(START_LIMIT, || {
            ensure!(
                process.try_wait()?.is_none(),
                "the server ended: {}",
                fs::read_to_string(&log_path)?.trim()
            );
            Ok(TcpStream::connect(address).is_ok())
        })?;
        ensure!(
            accepts,
            "the server does not listen on {address}: {}",
            fs::read_to_string(&log_path)?.trim()
        );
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
