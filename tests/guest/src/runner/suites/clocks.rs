//! Timestamps come from the server's clock, whatever guest 2's own says.

use crate::prelude::*;
use std::time::SystemTime;

/// How far a mount's idea of the server's clock may be off. It is less than any skew here.
const TOLERANCE: Duration = Duration::from_secs(2);
/// This pause is longer than a tick of the kernel's coarse clock, and than the usual difference
/// between mounts.
const PAUSE: Duration = Duration::from_millis(250);

/// Commands on the file `FILE`, each with the timestamp that it sets.
const EVENTS: [(&str, &str); 6] = [
    ("open f FILE.new w create; close f; rename FILE.new FILE", "mtime"),
    ("append FILE x", "mtime"),
    ("truncate FILE 1", "mtime"),
    ("open f FILE rw; map f 1 SHARED; store f 0 x; msync f; unmap f; close f", "mtime"),
    ("open f FILE w; futimens f now; close f", "mtime"),
    ("chmod FILE 600", "ctime"),
];

suite!(ALL:
    timestamps_follow_the_order_of_events_with_a_clock_behind,
    timestamps_follow_the_order_of_events_with_a_clock_ahead,
    ctime_goes_on_moving_after_a_write_from_a_clock_ahead,
);

/// Sets guest 2's clock to the server's, plus `seconds`.
#[track_caller]
fn set_clock(t: &Test, seconds: i32) {
    t.host(&format!("on 2 \"date -s @$(date -d '{seconds} seconds' +%s.%N)\""));
}

#[track_caller]
fn skew_clock(t: &Test, seconds: i32) {
    t.defer(|t| set_clock(t, 0));
    set_clock(t, seconds);
}

/// The server's clock, since 1970.
fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().expect("a time after 1970")
}

#[track_caller]
fn timestamp(probe: &Probe, path: &str, which: &str) -> Duration {
    let time = probe.run(&format!("stat {path} {which}"));
    let (seconds, nanoseconds) = time.split_once(' ').expect("two numbers");
    Duration::new(seconds.parse().expect("seconds"), nanoseconds.parse().expect("nanoseconds"))
}

/// The hosts take turns. Each looks at the other's last file and then changes one of its own, as
/// `make` does with an input and an output.
fn events_are_in_order(t: &Test, skew: i32) {
    let (a, b) = t.probes();
    a.run(&format!("repeat {} put f{{}} contents; utimes f{{}} 1 0", 2 * EVENTS.len()));
    skew_clock(t, skew);
    let turns = EVENTS.iter().flat_map(|event| [(event, &a, &b), (event, &b, &a)]);
    let (mut previous, mut wrong) = (Duration::ZERO, Vec::new());
    for (index, ((event, which), actor, witness)) in turns.enumerate() {
        let (file, began) = (format!("f{index}"), now());
        let line = event.replace("FILE", &file);
        actor.run(&line);
        let time = timestamp(witness, &file, which);
        if time < previous {
            wrong.push(format!("{line}: {:?} before the previous event", previous - time));
        } else if !(began - TOLERANCE..now() + TOLERANCE).contains(&time) {
            wrong.push(format!("{line}: {:?} from the server's clock", time.abs_diff(began)));
        }
        previous = time;
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

fn timestamps_follow_the_order_of_events_with_a_clock_behind(t: &Test) {
    events_are_in_order(t, -5);
}

fn timestamps_follow_the_order_of_events_with_a_clock_ahead(t: &Test) {
    events_are_in_order(t, 3600);
}

fn ctime_goes_on_moving_after_a_write_from_a_clock_ahead(t: &Test) {
    let (a, b) = t.probes();
    skew_clock(t, 3600);
    b.run("put f x; append f y");
    for change in ["chmod f 600", "append f z", "link f g", "truncate f 1"] {
        let before = timestamp(&a, "f", "ctime");
        thread::sleep(PAUSE);
        a.run(change);
        assert!(timestamp(&b, "f", "ctime") > before, "{change} left ctime as it was");
    }
}
