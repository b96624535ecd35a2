use kinfs_client::ServerClock;
use kinfs_proto::{Instant, Time};

const MILLI: i64 = 1_000_000;
/// The server's time when this host booted, in milliseconds.
const BOOT: i64 = 1_800_000_000_000;

fn at(millis: i64) -> Instant {
    Instant((millis * MILLI) as u64)
}

fn time(millis: i64) -> Time {
    Time::from_nanos((BOOT + millis) * MILLI)
}

/// A clock that has heard the server at once, a second after the boot.
fn set() -> ServerClock {
    let clock = ServerClock::default();
    clock.follow(time(1000), at(1000), at(1000));
    clock
}

#[test]
fn the_clock_is_never_ahead_of_the_server_and_a_slow_reply_does_not_set_it_back() {
    let clock = ServerClock::default();
    clock.follow(time(1005), at(1000), at(1010));
    assert_eq!(clock.time(at(2000)), time(1995));
    clock.follow(time(3000), at(3000), at(3001));
    clock.follow(time(4000), at(4000), at(4900));
    assert_eq!(clock.time(at(5000)), time(4999));
}

#[test]
fn a_step_forward_is_followed_at_once() {
    let clock = set();
    clock.follow(time(3_602_000), at(2000), at(2000));
    assert_eq!(clock.time(at(2000)), time(3_602_000));
}

#[test]
fn after_a_small_step_back_time_runs_on_at_half_speed_until_it_agrees() {
    let clock = set();
    clock.follow(time(5000), at(10_000), at(10_000));
    let times = [10_000, 12_000, 20_000, 30_000].map(|millis| clock.time(at(millis)));
    assert_eq!(times, [10_000, 11_000, 15_000, 25_000].map(time));
}

#[test]
fn a_server_that_was_an_hour_fast_is_followed_back() {
    let clock = set();
    clock.follow(time(-3_598_000), at(2000), at(2000));
    assert_eq!(clock.time(at(3000)), time(-3_597_000));
}

#[test]
fn no_timestamp_is_earlier_than_one_that_was_seen_unless_that_is_far_ahead() {
    let clock = set();
    clock.saw(time(3_600_000), at(2000));
    assert_eq!(clock.time(at(2000)), time(2000));
    clock.saw(time(7000), at(2000));
    clock.follow(time(2000), at(2000), at(2000));
    assert_eq!([2000, 2002].map(|millis| clock.time(at(millis))), [7000, 7001].map(time));
}
