//! The guest's end of `on`: runs the commands that arrive on the serial port.

use std::{
    collections::HashMap,
    ffi::OsStr,
    fs::{self, File},
    io::{self, BufReader, PipeReader, PipeWriter, Read, Write},
    os::{
        fd::AsFd,
        unix::{ffi::OsStrExt, process::CommandExt},
    },
    process::{Child, Command},
    sync::{mpsc, Arc, OnceLock},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    fcntl::{fcntl, FcntlArg},
    poll::{poll, PollFd, PollFlags, PollTimeout},
    sys::signal::{killpg, Signal},
    unistd::Pid,
};

use crate::{
    frame::{Frame, Kind, Outlet, Session, MAX_PAYLOAD},
    process::{shell_status, wait_until},
    window::Window,
    FAILED,
};

const PORT_LIMIT: Duration = Duration::from_secs(30);

pub fn main() -> Result<u8> {
    let port = open_port()?;
    let outlet = Arc::new(Outlet::new(port.try_clone()?));
    outlet.send(Session::default(), Kind::Booted, &[])?;

    let mut port = BufReader::new(port);
    let mut jobs: HashMap<Session, (Arc<Job>, mpsc::Sender<Vec<u8>>)> = HashMap::new();
    loop {
        let Frame { session, kind, payload } =
            Frame::read(&mut port).context("cannot read the serial port")?;
        match (kind, jobs.get(&session)) {
            (Kind::Run, _) => match Job::start(session, &outlet, &payload) {
                Ok(job) => drop(jobs.insert(session, job)),
                Err(error) => {
                    outlet.send(
                        session,
                        Kind::Stderr,
                        format!("on: cannot start bash: {error}\n").as_bytes(),
                    )?;
                    outlet.send(session, Kind::Exit, &[FAILED])?;
                }
            },
            // Sending fails once the command has closed its input, and then the bytes are not
            // wanted.
            (Kind::Stdin, Some((_, input))) => drop(input.send(payload)),
            (Kind::Consumed, Some((job, _))) => job.window.release(),
            (Kind::Hangup, Some((job, _))) => {
                job.hang_up();
                jobs.remove(&session);
            }
            _ => {}
        }
    }
}

/// The port appears some time after its driver has started.
fn open_port() -> Result<File> {
    let mut port = None;
    wait_until(PORT_LIMIT, || {
        let mut devices = fs::read_dir("/dev")?.flatten();
        let device = devices.find(|device| device.file_name().as_bytes().starts_with(b"vport"));
        port = device
            .and_then(|device| File::options().read(true).write(true).open(device.path()).ok());
        Ok(port.is_some())
    })?;
    port.context("this guest has no virtio serial port")
}

/// One command, in a process group of its own.
struct Job {
    session: Session,
    outlet: Arc<Outlet<File>>,
    window: Window,
    group: Pid,
    status: OnceLock<u8>,
}

impl Job {
    /// Returns the job and the queue of its input.
    fn start(
        session: Session,
        outlet: &Arc<Outlet<File>>,
        text: &[u8],
    ) -> io::Result<(Arc<Self>, mpsc::Sender<Vec<u8>>)> {
        let (stdin, stdout, stderr, exit) = (io::pipe()?, io::pipe()?, io::pipe()?, io::pipe()?);
        let mut bash = Command::new("/bin/bash");
        bash.arg0("bash").arg("-c").arg(OsStr::from_bytes(text)).process_group(0);
        let shell = bash.stdin(stdin.0).stdout(stdout.1).stderr(stderr.1).spawn()?;
        let group = Pid::from_raw(shell.id() as i32);
        let job = Arc::new(Self {
            session,
            outlet: outlet.clone(),
            window: Window::default(),
            group,
            status: OnceLock::new(),
        });

        let (input, queue) = mpsc::channel();
        job.in_thread(move |job| job.feed(queue, stdin.1))?;
        job.in_thread(move |job| job.reap(shell, exit.1))?;
        job.in_thread(move |job| {
            job.forward(vec![(Kind::Stdout, stdout.0), (Kind::Stderr, stderr.0)], &exit.0)
        })?;
        Ok((job, input))
    }

    fn in_thread(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let job = self.clone();
        thread::Builder::new().spawn(move || work(&job)).map(drop)
    }

    fn feed(&self, queue: mpsc::Receiver<Vec<u8>>, mut stdin: PipeWriter) -> io::Result<()> {
        for bytes in queue.into_iter().take_while(|bytes| !bytes.is_empty()) {
            stdin.write_all(&bytes)?;
            self.outlet.send(self.session, Kind::Consumed, &[])?;
        }
        Ok(())
    }

    /// Closes `_exit` once the status is known.
    fn reap(&self, mut shell: Child, _exit: PipeWriter) -> io::Result<()> {
        let status = shell_status(shell.wait()?);
        self.status.get_or_init(|| status);
        Ok(())
    }

    /// Sends the output until the shell exits, then the status. Children that it left behind may
    /// hold the pipes for ever, so their end is not waited for.
    fn forward(&self, mut pipes: Vec<(Kind, PipeReader)>, exit: &PipeReader) -> io::Result<()> {
        let mut buffer = Vec::new();
        loop {
            // Once the shell has exited, all that it wrote is in the pipes, and one read takes it.
            let status = self.status.get();
            let ready = readable(&pipes, exit)?;
            let mut open = Vec::new();
            for ((kind, mut pipe), ready) in pipes.into_iter().zip(ready) {
                if !ready || self.forward_once(kind, &mut pipe, &mut buffer)? {
                    open.push((kind, pipe));
                }
            }
            pipes = open;
            if let Some(&status) = status {
                self.outlet.send(self.session, Kind::Exit, &[status])?;
                break;
            }
        }
        // Those children must neither block nor die of SIGPIPE.
        for (_, mut pipe) in pipes {
            thread::Builder::new().spawn(move || io::copy(&mut pipe, &mut io::sink()))?;
        }
        Ok(())
    }

    /// Sends all that the pipe holds, and returns false at its end.
    fn forward_once(
        &self,
        kind: Kind,
        pipe: &mut PipeReader,
        buffer: &mut Vec<u8>,
    ) -> io::Result<bool> {
        let capacity = fcntl(&*pipe, FcntlArg::F_GETPIPE_SZ)? as usize;
        if buffer.len() < capacity {
            *buffer = vec![0; capacity];
        }
        let length = pipe.read(buffer)?;
        for chunk in buffer[..length].chunks(MAX_PAYLOAD) {
            if self.window.reserve() {
                self.outlet.send(self.session, kind, chunk)?;
            }
        }
        Ok(length > 0)
    }

    /// Kills a command that is still running, and spares what a finished one left behind.
    fn hang_up(&self) {
        self.window.close();
        if self.status.get().is_none() {
            // The kill fails only if the command has just ended.
            let _ = killpg(self.group, Signal::SIGKILL);
        }
    }
}

/// Waits for `exit` or any of the pipes, and tells which of the pipes can be read.
fn readable(pipes: &[(Kind, PipeReader)], exit: &PipeReader) -> io::Result<Vec<bool>> {
    let all = pipes.iter().map(|(_, pipe)| pipe).chain([exit]);
    let mut polled: Vec<_> = all.map(|pipe| PollFd::new(pipe.as_fd(), PollFlags::POLLIN)).collect();
    while let Err(error) = poll(&mut polled, PollTimeout::NONE) {
        if error != Errno::EINTR {
            return Err(error.into());
        }
    }
    Ok(polled.iter().map(|pipe| pipe.any().unwrap_or(true)).collect())
}
