//! Short histories that break each promise, beside the nearest ones that keep it.

use kinfs_history::{check, Call, Faults, Kind, Kind::*, NoSpace, Op, Op::*, Outcome};

/// A call on mount `mount`, by its one process, that saw `seen`.
fn saw(mount: u32, op: Op, seen: &[u64]) -> Call {
    let (path, outcome) = ("path".into(), Outcome::Done(seen.into()));
    Call { process: mount, mount, start: 0, end: 0, path, op, synced: false, outcome }
}

fn did(mount: u32, op: Op) -> Call {
    saw(mount, op, &[])
}

fn synced(mount: u32, op: Op) -> Call {
    Call { synced: true, ..did(mount, op) }
}

fn failed(mount: u32, op: Op, errno: &str) -> Call {
    Call { outcome: Outcome::Failed(errno.into()), ..synced(mount, op) }
}

fn unanswered(mount: u32, op: Op) -> Call {
    Call { outcome: Outcome::Unanswered, ..synced(mount, op) }
}

/// Makes `call` last until the next `calls` have ended.
fn during(calls: u64, call: Call) -> Call {
    Call { end: 10 * calls, ..call }
}

fn no_space(mount: u32, op: Op, when: NoSpace) -> Call {
    Call { outcome: Outcome::NoSpace(when), ..synced(mount, op) }
}

const ANY_FAULTS: Faults = Faults { may_lose: true, full: Vec::new() };
const LOSSLESS: Faults = Faults { may_lose: false, full: Vec::new() };

/// The disk is full during the first call.
fn full_at_first() -> Faults {
    Faults { full: Vec::from_iter(Some(12..18)), ..ANY_FAULTS }
}

#[track_caller]
fn assert_finds<const N: usize>(kinds: &[Kind], calls: [Call; N]) {
    assert_finds_under(&ANY_FAULTS, kinds, calls);
}

/// `calls` start in order, and each is over before the next unless it is `during` that.
#[track_caller]
fn assert_finds_under<const N: usize>(faults: &Faults, kinds: &[Kind], mut calls: [Call; N]) {
    for (call, start) in calls.iter_mut().zip((10..).step_by(10)) {
        (call.start, call.end) = (start, start + call.end + 5);
    }
    let found: Vec<_> = check(&calls, faults).iter().map(|violation| violation.kind).collect();
    assert_eq!(found, kinds);
}

/// A change, the look that would show it, and what that gives without and with it.
const CHANGES: [(Op, Op, &[u64], &[u64]); 5] = [
    (Overwrite(7), Scan, &[0, 0], &[7, 7]),
    (Write(7), Read, &[0], &[7]),
    (Append(7), Replay, &[], &[7]),
    (Create(7), List, &[], &[7]),
    (Create(7), Lookup(7), &[], &[7]),
];

#[test]
fn what_was_synced_may_not_be_lost() {
    for (change, look, old, new) in CHANGES {
        assert_finds(&[], [synced(1, change), saw(2, look, new)]);
        assert_finds(&[Lost], [synced(1, change), saw(2, look, old)]);
        assert_finds(&[Lost], [did(1, change), did(1, Sync), saw(2, look, old)]);
    }
}

#[test]
fn what_was_not_synced_may_be_lost_if_its_process_dies_or_is_told() {
    for (change, look, old, new) in CHANGES {
        assert_finds(&[], [did(1, change), saw(1, look, new), did(2, Sync), saw(2, look, old)]);
        assert_finds(
            &[],
            [did(1, change), failed(1, Sync, "EIO"), did(1, Sync), saw(2, look, old)],
        );
        assert_finds(&[], [failed(1, change, "EIO"), did(1, Sync), saw(2, look, old)]);
    }
}

#[test]
fn what_another_mount_has_seen_may_not_be_lost() {
    for (change, look, old, new) in CHANGES {
        assert_finds(&[Lost], [did(1, change), saw(2, look, new), saw(3, look, old)]);
        assert_finds(&[Lost], [unanswered(1, change), saw(2, look, new), saw(3, look, old)]);
    }
}

#[test]
fn a_look_after_a_change_may_not_be_stale() {
    for (change, look, old, new) in CHANGES {
        assert_finds(&[Stale], [did(1, change), saw(2, look, old), saw(2, look, new)]);
        assert_finds(&[], [during(1, did(1, change)), saw(2, look, old), saw(2, look, new)]);
        assert_finds(&[], [unanswered(1, change), saw(2, look, old), saw(2, look, new)]);
        let slow = during(3, did(1, change));
        assert_finds(&[Stale], [slow, saw(2, look, new), saw(3, look, old), saw(3, look, new)]);
    }
}

#[test]
fn nothing_may_be_seen_before_it_is_written() {
    for (change, look, _, new) in CHANGES {
        assert_finds(&[Invented], [saw(2, look, new)]);
        assert_finds(&[Invented], [saw(2, look, new), did(1, change)]);
        assert_finds(&[], [during(1, saw(2, look, new)), did(1, change)]);
    }
    assert_finds(&[Invented], [saw(1, Read, &[])]);
}

#[test]
fn overlapping_writes_take_either_order_and_keep_it() {
    let history = |first, second| {
        let (one, other) = (during(1, synced(1, Write(1))), synced(2, Write(2)));
        [one, other, saw(3, Read, &[first]), saw(3, Read, &[second])]
    };
    assert_finds(&[], history(1, 1));
    assert_finds(&[], history(2, 2));
    assert_finds(&[Stale, Lost], history(1, 2));
}

#[test]
fn a_write_may_not_come_back_over_a_later_one() {
    let (late, seen) = (unanswered(1, Write(1)), || saw(3, Read, &[1]));
    assert_finds(&[], [late.clone(), synced(2, Write(2)), seen()]);
    assert_finds(&[Lost], [late, seen(), synced(2, Write(2)), seen()]);
    // Nor may its own mount go on showing one that is lost.
    assert_finds(&[Lost], [did(1, Write(1)), synced(2, Write(2)), saw(1, Read, &[1])]);
    assert_finds(
        &[],
        [synced(2, Write(2)), did(1, Write(1)), saw(1, Read, &[1]), saw(1, Read, &[2])],
    );
}

#[test]
fn nothing_may_happen_twice() {
    assert_finds(&[Twice], [unanswered(1, Append(1)), saw(2, Replay, &[1, 1])]);
    assert_finds(&[Twice], [did(1, Create(1)), saw(2, List, &[1, 1])]);
    assert_finds(&[Twice], [failed(1, Create(1), "EEXIST")]);
    for removal in [Remove(1), Rename(1, 2)] {
        assert_finds(&[Twice], [synced(1, Create(1)), failed(1, removal, "ENOENT")]);
        assert_finds(&[], [did(1, Create(1)), failed(1, removal, "ENOENT")]);
    }
}

#[test]
fn appends_keep_their_order() {
    let (first, second) = (|| synced(1, Append(1)), || synced(2, Append(2)));
    assert_finds(&[Disordered], [first(), second(), saw(3, Replay, &[2, 1])]);
    assert_finds(&[], [during(1, first()), second(), saw(3, Replay, &[2, 1])]);
    let looks = (saw(3, Replay, &[2, 1]), saw(3, Replay, &[1, 2]));
    assert_finds(&[Disordered], [during(1, first()), second(), looks.0, looks.1]);
}

#[test]
fn only_an_unsynced_append_may_leave_a_hole() {
    assert_finds(&[], [did(1, Append(1)), synced(2, Append(2)), saw(3, Replay, &[0, 2])]);
    assert_finds(&[Lost], [synced(1, Append(1)), synced(2, Append(2)), saw(3, Replay, &[0, 2])]);
}

#[test]
fn a_removed_name_may_not_come_back() {
    let made = || synced(1, Create(1));
    assert_finds(&[Lost], [made(), synced(1, Remove(1)), saw(2, List, &[1])]);
    assert_finds(&[], [made(), did(1, Remove(1)), saw(1, List, &[]), saw(2, List, &[1])]);
    assert_finds(&[Lost], [made(), did(1, Remove(1)), saw(2, List, &[]), saw(2, List, &[1])]);
}

#[test]
fn a_rename_happens_whole_or_not_at_all() {
    let history = |seen: &[u64]| {
        [synced(1, Create(1)), unanswered(1, Rename(1, 2)), saw(2, List, seen), saw(2, List, seen)]
    };
    assert_finds(&[], history(&[1]));
    assert_finds(&[], history(&[2]));
    assert_finds(&[Lost], history(&[]));
    assert_finds(&[Lost], history(&[1, 2]));
}

#[test]
fn an_error_that_no_fault_explains_is_reported() {
    assert_finds(&[Refused], [failed(1, Read, "ENOENT")]);
    assert_finds(&[Refused], [failed(1, Write(1), "EPROTO")]);
}

#[test]
fn nothing_may_be_lost_while_its_mount_lives_and_keeps_its_lease() {
    for (change, look, old, new) in CHANGES {
        assert_finds_under(&LOSSLESS, &[], [did(1, change), saw(2, look, new)]);
        assert_finds_under(&LOSSLESS, &[Lost], [did(1, change), saw(2, look, old)]);
        let told = [did(1, change), failed(1, Sync, "EIO"), saw(2, look, old)];
        assert_finds_under(&LOSSLESS, &[Refused, Lost], told);
        assert_finds_under(&LOSSLESS, &[Refused], [failed(1, look, "ESTALE")]);
    }
}

#[test]
fn a_log_has_no_hole_where_nothing_may_be_lost() {
    let history = || [during(1, did(1, Append(1))), saw(1, Replay, &[0])];
    assert_finds(&[], history());
    assert_finds_under(&LOSSLESS, &[Garbled], history());
}

#[test]
fn a_change_may_be_refused_for_space_only_while_the_disk_is_full() {
    let full = full_at_first();
    for (change, look, old, _) in CHANGES {
        for when in [NoSpace::Refused, NoSpace::Short] {
            assert_finds_under(&full, &[], [no_space(1, change, when), saw(2, look, old)]);
            assert_finds_under(&full, &[Refused], [saw(2, look, old), no_space(1, change, when)]);
            assert_finds(&[Refused], [no_space(1, change, when)]);
        }
    }
    for needs_none in [Read, Scan, List, Remove(1), Rename(1, 2)] {
        assert_finds_under(&full, &[Refused], [no_space(1, needs_none, NoSpace::Refused)]);
    }
}

#[test]
fn what_was_refused_for_space_may_not_show() {
    let full = full_at_first();
    for (change, look, _, new) in CHANGES {
        let history = |when| [no_space(1, change, when), saw(2, look, new)];
        assert_finds_under(&full, &[Invented], history(NoSpace::Refused));
        assert_finds_under(&full, &[], history(NoSpace::Short));
    }
}

#[test]
fn what_was_accepted_must_find_room() {
    for op in [Write(1), Overwrite(1), Append(1), Create(1), Sync] {
        assert_finds_under(&full_at_first(), &[Unstored], [no_space(1, op, NoSpace::Late)]);
    }
}

#[test]
fn a_replaced_file_is_the_old_or_the_new_even_if_nothing_was_synced() {
    let history = |read| [did(1, Write(1)), read];
    assert_finds(&[], history(saw(2, Read, &[0])));
    assert_finds(&[], history(saw(2, Read, &[1])));
    let zeros = Call { outcome: Outcome::Garbled("5 x hole".into()), ..did(2, Read) };
    assert_finds(&[Garbled], history(zeros));
}

#[test]
fn each_page_of_an_overwrite_is_kept_or_lost_by_itself() {
    let torn = || saw(2, Scan, &[1, 0, 1]);
    assert_finds(&[], [unanswered(1, Overwrite(1)), torn(), torn()]);
    assert_finds(&[Lost], [synced(1, Overwrite(1)), torn()]);
    assert_finds(&[Lost], [unanswered(1, Overwrite(1)), torn(), saw(2, Scan, &[1, 0, 0])]);
    assert_finds(&[Garbled], [saw(2, Scan, &[0, 0]), saw(2, Scan, &[0])]);
}
