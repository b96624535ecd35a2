use crate::rig::*;
use kinfs_client::{Charge, Charged, Space, SpaceWait};
use kinfs_proto::limits::{IDLE_PROMISE, MAX_PROMISE, MIN_PROMISE};
use kinfs_proto::meta::{Notice, Request};
use kinfs_proto::Error;
use std::time::Duration;

const PAGE: u64 = 4096;

/// A mount with one file that is being written.
struct Writer {
    rig: Rig,
    charge: Charge,
}

fn writing() -> Writer {
    Writer { rig: Rig::new(), charge: Charge::default() }
}

impl Writer {
    fn space(&self) -> &Space {
        self.rig.cache.shared.space(Rank::ROOT)
    }

    fn notice(&mut self, notice: Notice) {
        self.rig.notice(notice);
    }

    fn asks(&mut self, wait: &mut SpaceWait) -> Option<Result<(), Error>> {
        self.rig.cache.links[Rank::ROOT].promise.ask_for(PAGE, wait)
    }

    fn stores(&self, bytes: u64) {
        self.charge.stored(bytes);
        self.charge.spend_stored(self.space());
    }

    /// What the next `Promise` says is held, needed and wanted.
    fn states(&mut self, piggyback: bool) -> Option<[u64; 3]> {
        match self.rig.cache.links[Rank::ROOT].promise.take_request(self.rig.now, piggyback)? {
            Request::Promise { held, needed, wanted } => Some([held, needed, wanted]),
            other => panic!("{other:?}"),
        }
    }

    fn charges(&mut self, bytes: u64) -> bool {
        self.charge.add(self.space(), bytes, self.rig.now) != Charged::No
    }

    fn promised(mut self, bytes: u64) -> Self {
        assert_eq!(self.asks(&mut SpaceWait::default()), None);
        assert_eq!(self.states(false), Some([0, PAGE, MIN_PROMISE]));
        self.notice(Notice::Promised { bytes });
        self
    }
}

#[test]
fn nothing_is_charged_or_asked_for_before_the_first_write() {
    let mut writer = writing();
    assert!(!writer.charges(PAGE));
    assert_eq!(writer.states(true), None);
}

#[test]
fn a_steady_writer_never_waits_and_asks_ever_more_rarely() {
    let (mut writer, mut demands) = (writing().promised(MIN_PROMISE), 0);
    for _ in 0..1024 {
        assert!(writer.charges(1 << 20));
        if let Some([_, needed, wanted]) = writer.states(false) {
            assert!(needed == 0 && wanted <= MAX_PROMISE);
            writer.notice(Notice::Promised { bytes: wanted });
            demands += 1;
        }
    }
    assert_eq!(demands, 9);
}

#[test]
fn only_the_refusal_of_a_later_demand_fails_a_caller() {
    let (mut writer, mut wait) = (writing().promised(4 * PAGE), SpaceWait::default());
    assert!(writer.charges(4 * PAGE) && writer.states(false).is_some());
    assert_eq!(writer.asks(&mut wait), None);
    writer.notice(Notice::NotPromised { error: Error::NoSpace });
    assert_eq!(writer.asks(&mut wait), None);
    assert!(matches!(writer.states(false), Some([held, PAGE, _]) if held == 4 * PAGE));
    writer.notice(Notice::NotPromised { error: Error::NoSpace });
    assert_eq!(writer.asks(&mut wait), Some(Err(Error::NoSpace)));
    assert_eq!(writer.states(false), None, "a full store is not asked in the background");
}

#[test]
fn stored_pages_are_reported_and_inline_ones_cost_nothing() {
    let mut writer = writing().promised(MIN_PROMISE);
    for _ in 0..2 * MIN_PROMISE / PAGE {
        assert!(writer.charges(PAGE));
        writer.charge.refund(writer.space(), PAGE);
    }
    assert!(writer.charges(1 << 20));
    assert_eq!(writer.states(false), None);
    writer.stores(1 << 20);
    assert_eq!(writer.states(false), Some([MIN_PROMISE - (1 << 20), 0, 0]));
}

#[test]
fn pages_that_needed_no_space_do_not_use_up_the_charge_of_others() {
    let mut writer = writing().promised(MIN_PROMISE);
    assert!(writer.charges(PAGE));
    writer.charge.exempt(PAGE);
    writer.stores(PAGE);
    writer.notice(Notice::SpaceShort);
    assert_eq!(writer.states(false), Some([PAGE, 0, 0]));
}

#[test]
fn an_idle_mount_gives_its_surplus_back_along_with_another_message() {
    let mut writer = writing().promised(3 * MIN_PROMISE);
    assert!(writer.charges(PAGE));
    assert_eq!(writer.states(true), None);
    writer.rig.now = writer.rig.now + Duration::from_secs(1);
    assert_eq!(
        [writer.states(false), writer.states(true)],
        [None, Some([IDLE_PROMISE + PAGE, 0, 0])]
    );
}

#[test]
fn a_new_connection_is_told_what_the_dirty_pages_need() {
    let mut writer = writing().promised(MIN_PROMISE);
    assert!(writer.charges(3 * PAGE));
    writer.rig.cache.disconnected(Rank::ROOT);
    assert_eq!(writer.states(false), Some([3 * PAGE, 0, 0]));
    assert!(!writer.charges(PAGE));
}
