//! A mount of the mock server, and what a program there sees of each lie.

use std::cell::OnceCell;

use super::{Exchange, Lie, Mock};
use crate::{
    probe::{Answer, Probe},
    test::Test,
};

pub struct Victim<'a> {
    test: &'a Test,
    pub mock: Mock,
    pub point: String,
    probe: OnceCell<Probe<'a>>,
}

impl Test {
    /// Runs the probe's line `prepare` in guest 1, and mounts the result through a mock server.
    /// No lie can make that mount connect anywhere else, since it uses no peers.
    #[track_caller]
    pub fn victim(&self, prepare: &str, options: &str) -> Victim<'_> {
        self.probe(1).run(prepare);
        let mock = Mock::start();
        let point = self.mount(1, &mock.address, &format!(",peers=off{options}"));
        Victim { test: self, mock, point, probe: OnceCell::new() }
    }
}

impl Exchange<'_> {
    /// The lie that sends each reply of the metadata server as `change` leaves it, if that is `Some`.
    pub fn lie(mut change: impl FnMut(&mut Exchange<'_>) -> Option<()> + Send + 'static) -> Lie {
        Box::new(move |passing| {
            let mut exchange = passing.meta()?;
            change(&mut exchange).map(|()| exchange.frame().bytes())
        })
    }
}

impl<'a> Victim<'a> {
    /// A process in the mount.
    pub fn probe(&self) -> &Probe<'a> {
        self.probe.get_or_init(|| self.test.probe_in(1, &self.point))
    }

    /// What `line` gives while the server tells `lie`, which it must get to do.
    #[track_caller]
    pub fn ask(&self, lie: Lie, line: &str) -> Answer {
        let probe = self.probe();
        self.mock.tell(Some(lie));
        let answer = probe.ask(line);
        assert!(self.mock.tell(None) > 0, "the lie was never told");
        answer.map_err(|error| error.split(' ').next().unwrap_or_default().into())
    }

    #[track_caller]
    pub fn gives(&self, lie: Lie, line: &str, expected: &str) {
        assert_eq!(self.ask(lie, line), Ok(expected.into()));
    }

    #[track_caller]
    pub fn fails(&self, lie: Lie, line: &str, errno: &str) {
        assert_eq!(self.ask(lie, line), Err(errno.into()));
    }

    /// Like [`Self::gives`], with `lie` told only once: for one that no request can be blamed for.
    #[track_caller]
    pub fn recovers(&self, mut lie: Lie, line: &str, expected: &str) {
        let mut told = false;
        let once: Lie =
            Box::new(move |passing| (!told).then(|| lie(passing))?.inspect(|_| told = true));
        self.gives(once, line, expected);
    }

    /// Kills the process, which must end however the server goes on.
    #[track_caller]
    pub fn kill(&mut self) {
        self.probe.take().expect("a process").kill();
    }

    /// The mount must still work once the server is honest, and unmount without force.
    #[track_caller]
    pub fn finish(mut self) {
        self.mock.tell(None);
        self.probe().gives("put usable yes; cat usable", "yes");
        drop(self.probe.take());
        self.test.on(1, &format!("umount {}", self.point));
    }
}
