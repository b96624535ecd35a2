//! A process that does tasks in a guest. It stays for many of them, since starting one under
//! emulation takes longer than many a task.

use std::{
    env,
    io::{stdin, BufRead, BufReader, Write},
    process::{Child, ChildStdout, Stdio},
};

use anyhow::{Context, Result};
use serde::{de::DeserializeOwned, Serialize};

use crate::{cluster::limited, work::time};

/// In the guest: does the task on each line of the input, and answers with its seconds.
pub fn serve<T: DeserializeOwned>(mut perform: impl FnMut(T) -> Result<()>) -> Result<()> {
    serve_figures(|task| time(|| perform(task)).map(|taken| taken.as_secs_f64()))
}

/// Like [`serve`], for tasks that measure themselves.
pub fn serve_figures<T: DeserializeOwned>(mut perform: impl FnMut(T) -> Result<f64>) -> Result<()> {
    for line in stdin().lines() {
        println!("{}", perform(serde_json::from_str(&line?)?)?);
    }
    Ok(())
}

/// The host's end of a worker.
pub struct Worker {
    guest: u8,
    on: Child,
    answers: BufReader<ChildStdout>,
}

impl Worker {
    /// Starts a worker that knows the tasks of this section.
    pub fn start(section: &str, guest: u8) -> Result<Self> {
        let text = format!("exec {} --worker {section}", env::current_exe()?.display());
        let mut on = limited(&["on", &guest.to_string(), &text]);
        let mut on = on.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let answers = BufReader::new(on.stdout.take().context("a worker has no output")?);
        Ok(Self { guest, on, answers })
    }

    /// Returns the seconds that the task took in the guest.
    pub fn perform(&mut self, task: &impl Serialize) -> Result<f64> {
        self.begin(task)?;
        self.finish()
    }

    /// Has all `workers` do the task for their index at once, and returns the seconds of the slowest.
    pub fn together<T: Serialize>(workers: &mut [Self], task: impl Fn(usize) -> T) -> Result<f64> {
        workers
            .iter_mut()
            .enumerate()
            .try_for_each(|(index, worker)| worker.begin(&task(index)))?;
        workers.iter_mut().try_fold(0.0, |most, worker| Ok(worker.finish()?.max(most)))
    }

    /// Hands the task over, without waiting for it.
    pub fn begin(&mut self, task: &impl Serialize) -> Result<()> {
        let tasks = self.on.stdin.as_mut().context("a worker has no input")?;
        Ok(tasks.write_all((serde_json::to_string(task)? + "\n").as_bytes())?)
    }

    /// Waits for the task that has been begun, and returns its seconds.
    pub fn finish(&mut self) -> Result<f64> {
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        let seconds = answer.trim().parse().ok();
        seconds.with_context(|| format!("the work in guest {} failed or took too long", self.guest))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // This closes its input, which ends it. A failure has been reported by `finish`.
        let _ = self.on.wait();
    }
}
