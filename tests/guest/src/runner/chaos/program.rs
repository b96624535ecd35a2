//! A program in a guest, which is started again whenever it dies.

use std::{
    process::Command,
    sync::{atomic::Ordering::SeqCst, mpsc::RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use kinfs_history::{Call, Op, Outcome};

use super::{
    lock,
    objects::{Ending, Form, Object, APPENDED_PAGES, FILES},
    Run, GUESTS,
};
use crate::{
    probe::{self, Answer},
    process::Process,
};

/// No fault lasts this long.
const HUNG: Duration = Duration::from_secs(180);
/// The most names that a writer keeps for renaming and removing.
const KEPT_NAMES: usize = 8;

/// What a program mostly does.
#[derive(Clone, Copy, PartialEq)]
pub enum Behaviour {
    /// Changes and looks at what all guests share, and now and then at another guest's home.
    Writer,
    /// Changes and looks at its guest's home, in bursts.
    SoleUser,
    /// Looks at one thing for long, so that it lives on its cache when the others wait for a server.
    Watcher,
}

/// One life of a program.
struct Program<'s> {
    run: &'s Run,
    guest: u8,
    number: u32,
    mount: u32,
    probe: Process,
    /// The names that it has made, and not tried to remove.
    names: Vec<(Object, u64)>,
}

/// The process has ended.
struct Died;

/// Works in `dir` until the run is stopping.
pub fn work(run: &Run, guest: u8, dir: &str, behaviour: Behaviour, mut rng: Rng) {
    while !run.stopping.load(SeqCst) {
        let program = Program::start(run, guest, dir, behaviour == Behaviour::Writer);
        if program.and_then(|mut program| program.run(behaviour, &mut rng)).is_err() {
            thread::sleep(Duration::from_millis(500));
        }
    }
}

/// Looks at everything in `dir`, which may be another mount than the guest's usual one.
pub fn survey(run: &Run, guest: u8, dir: &str) -> bool {
    let Ok(mut program) = Program::start(run, guest, dir, false) else { return false };
    let mut objects = (0..=run.era.load(SeqCst)).flat_map(Object::all);
    objects.all(|object| matches!(program.call(object, object.look(), Ending::Closed), Ok(true)))
}

impl<'s> Program<'s> {
    fn start(run: &'s Run, guest: u8, dir: &str, killable: bool) -> Result<Self, Died> {
        let announce = if killable { "echo $$ >/tmp/writer.pid; " } else { "" };
        let mut on = Command::new("on");
        on.arg(guest.to_string()).arg(format!("{announce}exec {}", probe::program().display()));
        let (number, probe) = (run.next_number(), Process::start(on));
        let mut program = Self { run, guest, number, mount: 0, probe, names: Vec::new() };
        // This command fails while the guest is down, or has yet to mount.
        program.ask(&format!("cd {dir}; open root . r"))?.map_err(|_| Died)?;
        program.mount = 10 * run.host(guest).life.load(SeqCst) + u32::from(guest);
        Ok(program)
    }

    fn ask(&self, line: &str) -> Result<Answer, Died> {
        self.probe.try_send(&format!("{line}\n")).map_err(|_| Died)?;
        match self.probe.line(Instant::now() + HUNG) {
            Ok(answer) => match answer.split_once(' ') {
                Some(("ok", result)) => Ok(Ok(result.into())),
                Some(("error", error)) => Ok(Err(error.into())),
                _ => Err(Died),
            },
            Err(RecvTimeoutError::Timeout) => Ok(Err("hung".into())),
            Err(RecvTimeoutError::Disconnected) => Err(Died),
        }
    }

    /// Makes a call and records it. Whether it succeeded.
    fn call(&mut self, object: Object, op: Op, ending: Ending) -> Result<bool, Died> {
        let (run, host) = (self.run, self.run.host(self.guest));
        let overwritten =
            op != Op::Sync && matches!(object.form(), Form::Overwritten(_) | Form::Paged);
        let _alone =
            overwritten.then(|| lock(&host.overwritten[usize::from(object.home)][object.index]));
        let start = run.now();
        let answer = self.ask(&object.line(op, ending));
        let end = run.now();
        let outcome = answer.map_or(Outcome::Unanswered, |answer| object.outcome(op, answer));
        let result = match &outcome {
            Outcome::Done(_) => Ok(true),
            Outcome::Unanswered => Err(Died),
            Outcome::Failed(error) if error == "hung" => Err(Died),
            Outcome::Failed(_) | Outcome::NoSpace(_) | Outcome::Garbled(_) => Ok(false),
        };
        let path = if op == Op::Sync { ".".into() } else { object.path() };
        let (process, mount, synced) = (self.number, self.mount, ending == Ending::Synced);
        if synced && matches!(result, Ok(true)) {
            host.progress.fetch_max(start, SeqCst);
        }
        let call = Call { process, mount, start, end, path, op, synced, outcome };
        lock(&run.calls).extend(object.parts(op).into_iter().map(|op| Call { op, ..call.clone() }));
        result
    }

    fn run(&mut self, behaviour: Behaviour, rng: &mut Rng) -> Result<(), Died> {
        let pause = |millis| thread::sleep(Duration::from_millis(millis));
        loop {
            let object = self.choose(behaviour, rng);
            if self.run.stopping.load(SeqCst) {
                return self.call(object, Op::Sync, Ending::Closed).map(drop);
            }
            match behaviour {
                Behaviour::Writer => self.step(object, rng)?,
                Behaviour::SoleUser => {
                    (0..rng.u8(1..8)).try_for_each(|_| self.step(object, rng))?;
                    pause(rng.u64(..100));
                }
                Behaviour::Watcher => (0..20).try_for_each(|_| {
                    pause(rng.u64(..200));
                    self.call(object, object.look(), Ending::Closed).map(drop)
                })?,
            }
            pause(rng.u64(..60));
        }
    }

    fn choose(&self, behaviour: Behaviour, rng: &mut Rng) -> Object {
        let era = self.run.era.load(SeqCst);
        let (era, home) = match behaviour {
            Behaviour::SoleUser => (era, self.guest),
            Behaviour::Writer if rng.u8(..20) == 0 => (rng.usize(..=era), rng.u8(..=GUESTS)),
            Behaviour::Writer if rng.u8(..10) == 0 => (era, rng.u8(1..=GUESTS)),
            _ => (era, 0),
        };
        let names = behaviour == Behaviour::SoleUser && rng.bool();
        Object { era, home, index: if names { FILES.len() - 1 } else { rng.usize(..FILES.len()) } }
    }

    fn step(&mut self, object: Object, rng: &mut Rng) -> Result<(), Died> {
        let new = u64::from(self.run.next_number());
        let ending = [Ending::Closed, Ending::Closed, Ending::Synced, Ending::Open][rng.usize(..4)];
        let (op, ending) = match (rng.u8(..20), object.form()) {
            (0, _) => (Op::Sync, Ending::Closed),
            (1..8, _) => (object.look(), Ending::Closed),
            (_, Form::Directory) => return self.change_names(object, new, ending, rng),
            (_, Form::Log(_)) => (Op::Append(new), ending),
            (_, Form::PagedLog) => {
                (Op::Append(self.run.next_numbers(APPENDED_PAGES).into()), ending)
            }
            (_, Form::Paged) => (Op::Overwrite(new), ending),
            _ => (Op::Write(new), ending),
        };
        self.call(object, op, ending).map(drop)
    }

    fn change_names(
        &mut self,
        dir: Object,
        new: u64,
        ending: Ending,
        rng: &mut Rng,
    ) -> Result<(), Died> {
        let index = rng.usize(..KEPT_NAMES);
        let old = (index < self.names.len()).then(|| self.names.swap_remove(index));
        let (dir, op) = match old {
            None => (dir, Op::Create(2 * new + rng.u64(..2))),
            Some((dir, old)) if rng.bool() => (dir, Op::Remove(old)),
            Some((dir, old)) => (dir, Op::Rename(old, 2 * new + old % 2)),
        };
        if let (true, Op::Create(name) | Op::Rename(_, name)) = (self.call(dir, op, ending)?, op) {
            self.names.push((dir, name));
        }
        if let Some(name) = self.run.recent_name(dir, rng).filter(|_| dir.home == 0) {
            self.call(dir, Op::Lookup(name), Ending::Closed)?;
        }
        Ok(())
    }
}

impl Run {
    /// A name that some program has lately made or removed in `dir`.
    fn recent_name(&self, dir: Object, rng: &mut Rng) -> Option<u64> {
        let (path, calls) = (dir.path(), lock(&self.calls));
        let recent = calls.iter().rev().take(500).filter(|call| call.path == path);
        let mut names = recent.filter_map(|call| match call.op {
            Op::Create(name) | Op::Remove(name) | Op::Rename(name, _) => Some(name),
            _ => None,
        });
        names.nth(rng.usize(..8))
    }
}
