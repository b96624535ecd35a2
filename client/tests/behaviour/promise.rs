use crate::rig::*;
use kinfs_client::SpaceWait;
use kinfs_proto::limits::{IDLE_PROMISE, MAX_PROMISE, MIN_PROMISE};
use kinfs_proto::meta::{Grant, Notice, Request};
use kinfs_proto::Error;
use std::time::Duration;

const PAGE: u64 = 4096;

fn writing() -> Rig {
    let mut rig = Rig::with_file();
    rig.cache.inodes.opened_for_writing(FILE);
    rig.acquire(Grant::Write, 2);
    rig
}

impl Rig {
    /// What the next `Promise` says is held, needed and wanted.
    fn states(&mut self, riding: bool) -> Option<[u64; 3]> {
        match self.cache.links[Rank::ROOT].promise.take_request(self.now, riding)? {
            Request::Promise { held, needed, wanted } => Some([held, needed, wanted]),
            other => panic!("{other:?}"),
        }
    }

    fn charges(&mut self, bytes: u64) -> bool {
        self.cache.try_charge(FILE, bytes, self.now)
    }

    fn promised(mut self, bytes: u64) -> Self {
        assert_eq!(self.cache.await_space(FILE, PAGE, &mut SpaceWait::default()), None);
        assert_eq!(self.states(false), Some([0, PAGE, MIN_PROMISE]));
        self.notice(Notice::Promised { bytes });
        self
    }
}

#[test]
fn nothing_is_charged_or_asked_for_before_the_first_write() {
    let mut rig = writing();
    assert!(!rig.charges(PAGE));
    assert_eq!(rig.states(true), None);
}

#[test]
fn a_steady_writer_never_waits_and_asks_ever_more_rarely() {
    let (mut rig, mut demands) = (writing().promised(MIN_PROMISE), 0);
    for _ in 0..1024 {
        assert!(rig.charges(1 << 20));
        if let Some([_, needed, wanted]) = rig.states(false) {
            assert!(needed == 0 && wanted <= MAX_PROMISE);
            rig.notice(Notice::Promised { bytes: wanted });
            demands += 1;
        }
    }
    assert_eq!(demands, 9);
}

#[test]
fn only_the_refusal_of_a_later_demand_fails_a_caller() {
    let (mut rig, mut wait) = (writing().promised(4 * PAGE), SpaceWait::default());
    assert!(rig.charges(4 * PAGE) && rig.states(false).is_some());
    assert_eq!(rig.cache.await_space(FILE, PAGE, &mut wait), None);
    rig.notice(Notice::NotPromised { error: Error::NoSpace });
    assert_eq!(rig.cache.await_space(FILE, PAGE, &mut wait), None);
    assert!(matches!(rig.states(false), Some([held, PAGE, _]) if held == 4 * PAGE));
    rig.notice(Notice::NotPromised { error: Error::NoSpace });
    assert_eq!(rig.cache.await_space(FILE, PAGE, &mut wait), Some(Err(Error::NoSpace)));
    assert_eq!(rig.states(false), None, "a full store is not asked in the background");
}

#[test]
fn stored_pages_are_reported_and_inline_ones_cost_nothing() {
    let mut rig = writing().promised(MIN_PROMISE);
    for _ in 0..2 * MIN_PROMISE / PAGE {
        assert!(rig.charges(PAGE));
        rig.cache.refund(FILE, PAGE);
    }
    assert!(rig.charges(1 << 20));
    assert_eq!(rig.states(false), None);
    rig.cache.spend(FILE, 1 << 20);
    assert_eq!(rig.states(false), Some([MIN_PROMISE - (1 << 20), 0, 0]));
}

#[test]
fn pages_that_needed_no_space_do_not_use_up_the_charge_of_others() {
    let mut rig = writing().promised(MIN_PROMISE);
    assert!(rig.charges(PAGE));
    rig.cache.exempt(FILE, PAGE);
    rig.cache.spend(FILE, PAGE);
    rig.notice(Notice::SpaceShort);
    assert_eq!(rig.states(false), Some([PAGE, 0, 0]));
}

#[test]
fn an_idle_mount_gives_its_surplus_back_along_with_another_message() {
    let mut rig = writing().promised(3 * MIN_PROMISE);
    assert!(rig.charges(PAGE));
    assert_eq!(rig.states(true), None);
    rig.now = rig.now + Duration::from_secs(1);
    assert_eq!([rig.states(false), rig.states(true)], [None, Some([IDLE_PROMISE + PAGE, 0, 0])]);
}

#[test]
fn a_new_connection_is_told_what_the_dirty_pages_need() {
    let mut rig = writing().promised(MIN_PROMISE);
    assert!(rig.charges(3 * PAGE));
    rig.cache.disconnected(Rank::ROOT);
    assert_eq!(rig.states(false), Some([3 * PAGE, 0, 0]));
    assert!(!rig.charges(PAGE));
}
