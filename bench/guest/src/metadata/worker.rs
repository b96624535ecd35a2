//! The host's end of a process that does [`Task`]s in a guest. It stays for a whole row, since
//! starting one under emulation takes longer than many a task.

use std::{
    env,
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Stdio},
};

use anyhow::{Context, Result};

use super::task::Task;
use crate::cluster::limited;

pub struct Worker {
    guest: u8,
    on: Child,
    answers: BufReader<ChildStdout>,
}

impl Worker {
    pub fn start(guest: u8) -> Result<Self> {
        let text = format!("exec {} --worker", env::current_exe()?.display());
        let mut on = limited(&["on", &guest.to_string(), &text]);
        let mut on = on.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let answers = BufReader::new(on.stdout.take().context("a worker has no output")?);
        Ok(Self { guest, on, answers })
    }

    /// Returns the seconds that the task took in the guest.
    pub fn perform(&mut self, task: &Task) -> Result<f64> {
        let tasks = self.on.stdin.as_mut().context("a worker has no input")?;
        tasks.write_all((serde_json::to_string(task)? + "\n").as_bytes())?;
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        let seconds = answer.trim().parse().ok();
        seconds.with_context(|| format!("the work in guest {} failed or took too long", self.guest))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // This closes its input, which ends it. A failure has been reported by `perform`.
        let _ = self.on.wait();
    }
}
