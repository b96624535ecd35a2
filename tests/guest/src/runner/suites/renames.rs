//! What becomes of mounts, working directories and calls by path when another host moves names.

use super::conformance::seed;
use crate::prelude::*;
use std::collections::BTreeMap;

/// The time limit for a host to follow a move.
const A_MOMENT: Duration = Duration::from_secs(15);

suite!(ALL:
    a_mount_follows_a_rename_within_a_directory,
    a_mount_follows_a_rename_across_directories,
    a_mount_follows_an_exchange,
    a_mount_on_a_directory_removed_elsewhere_is_detached,
    a_mount_outlives_the_removal_of_a_former_parent,
    the_new_name_of_a_moved_directory_exists_at_once,
    under_root_squash_a_working_directory_is_followed_in_a_private_home,
    a_forced_unmount_of_a_bind_mount_harms_nothing,
    a_forced_unmount_of_a_busy_mount_harms_nothing,
    racing_calls_on_names_give_only_errors_that_ext4_could,
    a_working_directory_is_followed_on_a_new_connection,
);

/// Shell text that lists the mount points beneath the test's directory.
fn list_mounts(t: &Test) -> String {
    format!("{{ grep -o ' {}/[^ ]*' /proc/mounts || true; }}", t.dir())
}

/// Detaches whatever guest 2 has mounted beneath the test's directory when the test ends.
fn defer_unmounts(t: &Test) {
    t.defer(|t| drop(t.on(2, &format!("{} | xargs -r umount -l", list_mounts(t)))));
}

#[track_caller]
fn until_in(t: &Test, probe: &Probe, directory: &str) {
    t.allow(A_MOMENT);
    t.until("getcwd follows", || probe.ask("pwd").as_deref() == Ok(directory));
}

/// Guest 1 renames `old` to `new`, while guest 2 has a mount beneath it and polls the old path.
/// An exchange moves a second mount the other way.
fn mount_follows(t: &Test, new: &str, exchange: bool) {
    defer_unmounts(t);
    let ((a, b), poller) = (t.probes(), t.probe(2));
    // Whether a walk meets the directory before it has been moved is a matter of chance.
    for round in 0..4 * t.scale {
        let top = format!("{}/{round}", t.dir());
        let (old, new) = (format!("{top}/here/old"), format!("{top}/{new}"));
        a.run(&format!("mkdirs {old}/point; mkdir {top}/there"));
        b.run(&format!("tmpfs {old}/point; put {old}/point/f first; cd {old}"));
        if exchange {
            a.run(&format!("mkdirs {new}/point"));
            b.run(&format!("tmpfs {new}/point; put {new}/point/f second"));
        }
        poller.polling(&format!("stat {old}/point/f size"), || {
            a.run(&format!("rename {old} {new} {}", if exchange { "EXCHANGE" } else { "" }));
            until_in(t, &b, &new);
        });
        b.gives("cat point/f", "first");
        b.gives(&format!("cat {new}/point/f"), "first");
        if exchange {
            b.gives(&format!("cat {old}/point/f"), "second");
        }
    }
}

fn a_mount_follows_a_rename_within_a_directory(t: &Test) {
    mount_follows(t, "here/new", false);
}

fn a_mount_follows_a_rename_across_directories(t: &Test) {
    mount_follows(t, "there/new", false);
}

fn a_mount_follows_an_exchange(t: &Test) {
    mount_follows(t, "there/new", true);
}

fn a_mount_on_a_directory_removed_elsewhere_is_detached(t: &Test) {
    defer_unmounts(t);
    let (a, b) = t.probes();
    a.run("mkdir point");
    b.run("tmpfs point; put point/f x");
    assert_ne!(t.on(2, &list_mounts(t)), "");
    a.run("rmdir point");
    b.fails("stat point type", "ENOENT");
    t.allow(A_MOMENT);
    t.until("the mount is detached", || t.on(2, &list_mounts(t)).is_empty());
    a.run("mkdir point");
    b.gives("ls point", "");
}

fn a_mount_outlives_the_removal_of_a_former_parent(t: &Test) {
    defer_unmounts(t);
    let (a, b) = t.probes();
    a.run("mkdirs d/point");
    b.run("tmpfs d/point; put d/point/f inside");
    b.polling("stat passing/d/point type", || {
        let round = "mkdir passing; rename d passing/d; rename passing/d d; rmdir passing";
        a.run(&format!("repeat {} {round}", 50 * t.scale));
    });
    b.gives("cat d/point/f", "inside");
}

fn a_working_directory_is_followed_on_a_new_connection(t: &Test) {
    let (relay, a) = (Relay::start(), t.probe(1));
    a.run("mkdirs old/d; mkdir new");
    let point = t.mount(2, &relay.address, "");
    let b = t.probe_in(2, &format!("{point}/old/d"));
    relay.lose_replies();
    t.until("it has connected again", || t.counters_of(2, &point)["reconnects"] >= 2);
    a.run("rename old/d new/d");
    until_in(t, &b, &format!("{point}/new/d"));
}

fn the_new_name_of_a_moved_directory_exists_at_once(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f x; mkdir there");
    let (mut round, mut wrong) = (0, Vec::new());
    for call in ["mkdir", "link f", "symlink f"] {
        for (place, looks_first) in [(".", false), (".", true), ("there", false), ("there", true)] {
            round += 1;
            let (old, new) = (format!("old{round}"), format!("{place}/new{round}"));
            a.run(&format!("mkdir {old}"));
            b.run(&format!("stat {old} type"));
            a.run(&format!("rename {old} {new}"));
            let look = if looks_first { format!("stat {new} type; ") } else { String::new() };
            let answer = b.ask(&format!("{look}{call} {new}"));
            if !answer.as_ref().is_err_and(|error| error.starts_with("EEXIST")) {
                wrong.push(answer);
            }
        }
    }
    assert!(wrong.is_empty(), "expected EEXIST, found {wrong:?}");
}

fn under_root_squash_a_working_directory_is_followed_in_a_private_home(t: &Test) {
    let home = format!("{}/home", t.mount_squashed(2));
    t.probe(1).run(&format!("mkdir home; chown home {ORDINARY} {ORDINARY}; chmod home 700"));
    let (a, b) = (t.probe_as(1, ORDINARY), t.probe_as(2, ORDINARY));
    a.run("cd home; mkdir old; mkdir archive");
    b.run(&format!("cd {home}/old"));
    for (from, to) in [("old", "new"), ("new", "archive/new")] {
        a.run(&format!("rename {from} {to}"));
        until_in(t, &b, &format!("{home}/{to}"));
    }
}

/// Does `unmount` while a process in `point` has a lock and an unsynced write.
fn outlives(t: &Test, point: &str, unmount: impl FnOnce()) {
    let (a, b) = (t.probe_in(1, point), t.probe(2));
    a.run("open f f rw create; trylock flock f exclusive; write f before");
    unmount();
    a.run("write f _after; fsync f; mkdir d");
    b.gives("put d/g new; cat f", "before_after");
    b.fails("open f f r; trylock flock f shared", "EAGAIN");
    a.gives("cat d/g", "new");
}

fn a_forced_unmount_of_a_bind_mount_harms_nothing(t: &Test) {
    let point = t.mount(1, "server", "");
    let bound = format!("{point}.bound");
    outlives(t, &point, || {
        t.on(1, &format!("mkdir {bound}; mount --bind {point} {bound}; umount -f {bound}"));
    });
}

fn a_forced_unmount_of_a_busy_mount_harms_nothing(t: &Test) {
    let point = t.mount(1, "server", "");
    outlives(t, &point, || t.refused(1, &format!("umount -f {point}"), "busy"));
}

fn racing_calls_on_names_give_only_errors_that_ext4_could(t: &Test) {
    const THREADS: usize = 4;
    t.allow(Duration::from_secs(120));
    let ((a, b), calls) = (t.probes(), 2500 * t.scale);
    a.start(&format!("scramble {} {THREADS} {calls}", 2 * seed()));
    b.start(&format!("scramble {} {THREADS} {calls}", 2 * seed() + 1));
    // Both answers belong in the transcript.
    let answers = [a.answer(), b.answer()].map(|answer| answer.expect("an impossible error"));

    let mut successes = BTreeMap::<_, u64>::new();
    for count in answers.iter().flat_map(|answer| answer.split(' ')) {
        let (call, count) = count.split_once('=').expect("a count");
        *successes.entry(call).or_default() += count.parse::<u64>().expect("a number");
    }
    assert!(successes.values().all(|&count| count > 0), "a call never succeeded");

    let list = r"find . -printf '%p %y %m %n %i\n' | sort";
    let tree = t.sh(1, list);
    assert_eq!(t.sh(2, list), tree);
    assert_eq!(t.sh_without_peers(2, list), tree);
}
