//! Lines, loops and the background poller.

use std::{
    fmt, io, process,
    sync::mpsc::{self, TryRecvError},
    thread::{self, JoinHandle},
};

use nix::{
    errno::Errno,
    unistd::{setgid, setgroups, setuid},
};

use crate::{
    bulk, descriptors,
    files::Files,
    handles, locks,
    mapping::Mappings,
    paths, race, scramble, tagged,
    words::{bad, number},
};

pub struct Failure {
    error: io::Error,
    command: String,
}

impl Failure {
    fn of(command: &str) -> impl FnOnce(io::Error) -> Self + '_ {
        move |error| Self { error, command: command.trim().into() }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.error.raw_os_error() {
            Some(code) => write!(f, "{:?} in: {}", Errno::from_raw(code), self.command),
            None => write!(f, "{} in: {}", self.error, self.command),
        }
    }
}

type Answer = Result<String, Failure>;

#[derive(Default)]
pub struct Session {
    files: Files,
    mappings: Mappings,
    /// Dropping the sender stops the thread.
    poller: Option<(mpsc::Sender<()>, JoinHandle<Answer>)>,
}

impl Session {
    pub fn run(&mut self, line: &str) -> Answer {
        match line.split_once(' ').unwrap_or((line, "")) {
            ("repeat", rest) => {
                instances(rest)?.iter().try_fold(String::new(), |_, line| self.run(line))
            }
            ("parallel", rest) => parallel(&instances(rest)?),
            ("poll", rest) => {
                let ((stop, stopped), line) = (mpsc::channel(), rest.to_owned());
                self.poller = Some((stop, thread::spawn(move || poll(&line, &stopped))));
                Ok(String::new())
            }
            ("unpoll", "") => {
                let (stop, thread) =
                    self.poller.take().ok_or_else(|| bad(line)).map_err(Failure::of(line))?;
                drop(stop);
                thread.join().expect("the poller panicked")
            }
            _ => line.split(';').try_fold(String::new(), |_, command| {
                self.command(command).map_err(Failure::of(command))
            }),
        }
    }

    fn command(&mut self, command: &str) -> io::Result<String> {
        let words: Vec<_> = command.split_whitespace().collect();
        if words == ["pid"] {
            return Ok(process::id().to_string());
        }
        if let ["become", id] = words[..] {
            return become_user(number(id)?).map(|()| String::new());
        }
        let stateless =
            [paths::names, paths::attributes, paths::xattrs, bulk::run, race::run, scramble::run];
        for module in stateless {
            if let Some(result) = module(&words)? {
                return Ok(result);
            }
        }
        let with_files =
            [Files::basic, Files::space, descriptors::run, locks::run, handles::run, tagged::run];
        for module in with_files {
            if let Some(result) = module(&mut self.files, &words)? {
                return Ok(result);
            }
        }
        self.mappings.run(&self.files, &words)?.ok_or_else(|| bad(command))
    }
}

fn become_user(id: u32) -> io::Result<()> {
    setgroups(&[])?;
    setgid(id.into())?;
    Ok(setuid(id.into())?)
}

/// The lines that `N LINE` stands for.
fn instances(text: &str) -> Result<Vec<String>, Failure> {
    let (count, line) = text.split_once(' ').unwrap_or((text, ""));
    let count: u32 = number(count).map_err(Failure::of(text))?;
    Ok((0..count).map(|index| line.replace("{}", &index.to_string())).collect())
}

fn parallel(lines: &[String]) -> Answer {
    thread::scope(|scope| {
        let threads: Vec<_> =
            lines.iter().map(|line| scope.spawn(|| Session::default().run(line))).collect();
        threads
            .into_iter()
            .try_fold(String::new(), |_, thread| thread.join().expect("a thread panicked"))
    })
}

/// What is polled may come and go, so a missing name is the one error that is let pass.
fn poll(line: &str, stopped: &mpsc::Receiver<()>) -> Answer {
    let mut session = Session::default();
    loop {
        match session.run(line) {
            Err(failure) if failure.error.kind() != io::ErrorKind::NotFound => return Err(failure),
            _ if stopped.try_recv() != Err(TryRecvError::Empty) => return Ok(String::new()),
            _ => {}
        }
    }
}
