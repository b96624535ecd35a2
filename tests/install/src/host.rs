//! A guest, as its administrator reaches it.

use std::{
    fs::{self, File},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{ensure, Context, Result};

/// The time limit of a command, in seconds. Under emulation, DKMS takes a good part of it.
const COMMAND_LIMIT: &str = "3600";
const WAIT_LIMIT: Duration = Duration::from_secs(600);

pub struct Host(&'static str);

pub const SERVER: Host = Host("1");
pub const CLIENT: Host = Host("2");

fn until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !done()? {
        ensure!(began.elapsed() < WAIT_LIMIT, "waited in vain until {what}");
        thread::sleep(Duration::from_secs(1));
    }
    Ok(())
}

impl Host {
    fn run_with(&self, text: &str, input: Stdio, limit: &str) -> Result<String> {
        let script =
            format!("set -eo pipefail; export DEBIAN_FRONTEND=noninteractive; cd /root\n{text}");
        let mut on = Command::new("timeout");
        let end = on.args([limit, "on", self.0, &script]).stdin(input).output()?;
        let [out, errors] = [&end.stdout, &end.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        ensure!(
            end.status.success(),
            "in guest {}, {}:\n{text}\n{out}{errors}",
            self.0,
            end.status
        );
        Ok(out.trim().into())
    }

    /// Gives the output of `text`, every command of which must succeed.
    pub fn run(&self, text: &str) -> Result<String> {
        self.run_with(text, Stdio::null(), COMMAND_LIMIT)
    }

    /// Runs `text`, whose output must be `expected`.
    pub fn gives(&self, text: &str, expected: &str) -> Result<()> {
        let found = self.run(text)?;
        ensure!(found == expected, "{text} gives {found:?}, and not {expected:?}");
        Ok(())
    }

    /// Runs `text`, which must fail with `words` in its output.
    pub fn refuses(&self, text: &str, words: &str) -> Result<()> {
        let said = self.run(&format!("! {{ {text}; }} 2>&1"))?;
        ensure!(said.contains(words), "{text} says {said:?}, and not {words:?}");
        Ok(())
    }

    pub fn until(&self, text: &str) -> Result<()> {
        until(text, || Ok(self.run(text).is_ok()))
    }

    /// Replaces the guest's packages' files with those in `dir`.
    pub fn receive_packages(&self, dir: &str) -> Result<()> {
        self.run("rm -f ./*.deb")?;
        for entry in fs::read_dir(dir)? {
            let (name, path) = entry.map(|entry| (entry.file_name(), entry.path()))?;
            let save = format!("cat >{}", name.display());
            self.run_with(&save, File::open(path)?.into(), COMMAND_LIMIT)?;
        }
        Ok(())
    }

    /// Runs the README's block of commands that begins with `heading`.
    pub fn follow_readme(&self, heading: &str) -> Result<()> {
        let readme = fs::read_to_string("README.md")?;
        let mut blocks = readme.split("```").filter_map(|block| block.strip_prefix("sh\n"));
        let block = blocks.find(|block| block.starts_with(heading));
        self.run(block.with_context(|| format!("the README has no {heading:?}"))?).map(drop)
    }

    /// Reboots the guest, and returns once it takes commands again. Fails if systemd had to kill
    /// what it was stopping.
    pub fn reboot(&self) -> Result<()> {
        let life = || self.run_with("cat /proc/sys/kernel/random/boot_id", Stdio::null(), "20");
        let before = life()?;
        self.run("systemd-run --quiet --on-active=1 --timer-property=AccuracySec=1ms reboot")?;
        until("the guest has rebooted", || {
            let booted = Command::new("fault").args(["boot", self.0]).status()?;
            ensure!(booted.success(), "guest {} does not boot", self.0);
            Ok(life().is_ok_and(|now| now != before))
        })?;
        self.gives("journalctl -b -1 _PID=1 >log; grep -i 'timed out' log || true", "")
    }

    /// Waits until systemd has started all that it is to, and nothing has failed.
    pub fn await_start(&self) -> Result<()> {
        self.until("[[ $(systemctl is-system-running) =~ running|degraded ]]")?;
        self.gives("systemctl --failed --no-legend", "")
    }

    pub fn show_log(&self) {
        let log = self.run_with("journalctl -n 40", Stdio::null(), "60");
        println!("--- guest {}\n{}", self.0, log.unwrap_or_else(|error| error.to_string()));
    }
}
