//! A child process that is never waited for beyond a deadline.

use std::{
    io::{self, BufRead, BufReader, Write},
    process::{Command, ExitStatus, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use kinfs_cluster::Running;

/// A process that is killed when this is dropped. Killing `on` kills its command in the guest.
pub struct Process {
    child: Running,
    lines: Receiver<String>,
}

impl Process {
    /// Starts `command`, with its output and its errors in one stream.
    pub fn start(mut command: Command) -> Self {
        let (output, input) = io::pipe().expect("a pipe");
        command.stdin(Stdio::piped()).stdout(input.try_clone().expect("a pipe")).stderr(input);
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Self { child: Running(child), lines }
    }

    pub fn send(&self, text: &str) {
        self.try_send(text).expect("the process has ended");
    }

    pub fn try_send(&self, text: &str) -> io::Result<()> {
        self.child.0.stdin.as_ref().expect("the input is open").write_all(text.as_bytes())
    }

    pub fn line(&self, deadline: Instant) -> Result<String, RecvTimeoutError> {
        self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now()))
    }

    /// Closes the input, and returns the rest of the output, with the status if it ended in time.
    pub fn finish(&mut self, deadline: Instant) -> (String, Option<ExitStatus>) {
        drop(self.child.0.stdin.take());
        let output: Vec<_> = std::iter::from_fn(|| self.line(deadline).ok()).collect();
        loop {
            let status = self.child.0.try_wait().expect("waiting for a child");
            if status.is_some() || Instant::now() >= deadline {
                return (output.join("\n"), status);
            }
            thread::sleep(Duration::from_millis(1));
        }
    }
}
