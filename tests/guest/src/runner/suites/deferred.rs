//! Delegations: a sole user's changes return at once, and travel in batches.

use crate::prelude::*;

/// None of these could be made twice, and none needs the server. See [`changes_were_made_once`].
const CHANGES: &str = "mkdir sub; put new text; link new sub/link; rename new moved; \
    chmod moved 600; unlink first; rmdir second";

/// Makes `d` and goes there. The probe's host has the delegation, and has synced `first` and
/// `second`.
#[track_caller]
fn get_delegation(probe: &Probe) {
    probe.run("mkdir d; cd d; open d . r; put first x; mkdir second; fsync d");
}

#[track_caller]
fn changes_were_made_once(t: &Test) {
    let b = t.probe(2);
    b.gives("ls d", "moved sub");
    b.gives("cat d/sub/link", "text");
    b.gives("stat d/moved links", "2");
    b.gives("stat d/moved mode", "600");
    b.gives("stat d links", "3");
}

suite!(ALL:
    a_sole_users_changes_travel_in_batches,
    another_hosts_first_look_sees_every_change,
    a_handle_to_a_new_file_opens_on_another_host,
    hosts_that_alternate_get_no_delegation_until_one_is_left,
    unmounting_sends_the_log,
    a_server_can_refuse_delegations_and_inline_files,
);

fn a_sole_users_changes_travel_in_batches(t: &Test) {
    let a = t.probe(1);
    get_delegation(&a);
    let round = "mkdir d{}; put d{}/f x; chmod d{}/f 600; utimes d{}/f 5 0; rename d{}/f f{}; \
        link f{} l{}; unlink f{}; symlink x s{}; rmdir d{}";
    let cost = t.cost(1, || {
        let server = t.server_cost(|| {
            a.run(&format!("repeat 40 {round}"));
            a.run("fsync d")
        });
        assert!(server["deferred"] >= 9 * 40);
    });
    assert!(cost.sent() <= 4, "{} requests", cost.sent());
    assert!(cost["deferred"] >= 9 * 40 && (1..=cost["deferred"] / 4).contains(&cost["batches"]));
    t.probe(2).gives("count d", "82");
}

fn another_hosts_first_look_sees_every_change(t: &Test) {
    let (a, b) = t.probes();
    let cases = [
        ("mkdir @/sub", "ls @", "f sub"),
        ("put @/new text", "cat @/new", "text"),
        ("symlink there @/link", "readlink @/link", "there"),
        ("rename @/f @/g", "absent @/f; cat @/g", "old"),
        ("put @/new new; rename @/new @/f", "cat @/f", "new"),
        ("unlink @/f", "absent @/f", ""),
        ("unlink @/f; rmdir @", "absent @", ""),
        ("link @/f @/g", "stat @/f links", "2"),
        ("chmod @/f 600", "stat @/f mode", "600"),
        ("chown @/f 54321 54322", "stat @/f owner", "54321 54322"),
        ("utimes @/f 5 6", "stat @/f mtime", "5 6"),
    ];
    let (server, client) = (t.server_counters(), t.counters(1));
    for (index, (change, look, expected)) in cases.iter().enumerate() {
        let within = |line: &str| line.replace('@', &format!("d{index}"));
        a.run(&within(&format!("mkdir @; mkdir @/first; rmdir @/first; put @/f old; {change}")));
        b.gives(&within(look), expected);
    }
    let (server, client) = (t.server_counters().since(&server), t.counters(1).since(&client));
    // The directory that is gone leaves nothing to recall.
    let recalled = cases.len() as u64 - 1;
    assert!(server["reclaims"] >= recalled && client["yields"] >= recalled);
    assert!(client["deferred"] >= 3 * recalled);
}

fn a_handle_to_a_new_file_opens_on_another_host(t: &Test) {
    let (a, b) = t.probes();
    get_delegation(&a);
    let cost = t.cost(1, || {
        let handle = a.run("put f found; handle f");
        b.gives(&format!("open_handle f {handle}; pread f 0 9"), "found");
    });
    assert!(cost["deferred"] >= 1);
}

fn hosts_that_alternate_get_no_delegation_until_one_is_left(t: &Test) {
    let (a, b) = t.probes();
    let in_turn = t.server_cost(|| {
        for round in 0..15 {
            a.run(&format!("mkdir a{round}"));
            b.run(&format!("mkdir b{round}"));
        }
    });
    assert!(in_turn["reclaims"] <= 2, "the delegation moved {} times", in_turn["reclaims"]);
    assert!(t.cost(1, || a.run("repeat 50 mkdir alone{}"))["deferred"] >= 35);
    b.gives("count .", "80");
}

fn unmounting_sends_the_log(t: &Test) {
    let point = t.mount(1, "server", "");
    let a = t.probe_in(1, &point);
    get_delegation(&a);
    let cost = t.server_cost(|| {
        a.run(&format!("{CHANGES}; close d; cd /; unmount {point}"));
        changes_were_made_once(t);
    });
    assert!(cost["deferred"] >= 7 && cost["forfeits"] == 0);
}

fn a_server_can_refuse_delegations_and_inline_files(t: &Test) {
    let store = t.init("");
    let point = t.join(1, &store, &t.serve(&store, "--directory-grants off --inline-files off"));
    t.probe_in(1, &point).run("repeat 20 put {} x");
    let counters = t.counters_of(1, &point);
    assert!(counters["deferred"] == 0 && counters["data_requests"] >= 20);
}

// These tests need the usual lease, so that a host is cut off long before it would return its
// delegation.
suite!(FAULTS:
    an_unsent_log_outlives_a_restart,
    a_batch_that_was_not_acknowledged_is_applied_once,
    a_host_that_is_cut_off_loses_its_delegation_is_told_and_carries_on,
);

fn an_unsent_log_outlives_a_restart(t: &Test) {
    let a = t.probe(1);
    get_delegation(&a);
    t.cut(1);
    a.run(CHANGES);
    a.start("fsync d");
    a.waits();
    t.kill_server();
    t.start_server();
    t.heal(1);
    a.finish();
    changes_were_made_once(t);
    a.run("syncfs d");
}

fn a_batch_that_was_not_acknowledged_is_applied_once(t: &Test) {
    let relay = Relay::start();
    let a = t.probe_in(1, &t.mount(1, &relay.address, ""));
    get_delegation(&a);
    let applied = t.server_counters()["deferred"];
    relay.hold_replies();
    a.run(CHANGES);
    t.until("the log has left by itself", || t.server_counters()["deferred"] >= applied + 7);
    t.kill_server();
    relay.lose_replies();
    t.start_server();
    a.run("syncfs d");
    changes_were_made_once(t);
}

fn a_host_that_is_cut_off_loses_its_delegation_is_told_and_carries_on(t: &Test) {
    let (a, b) = t.probes();
    get_delegation(&b);
    t.cut(2);
    b.run(CHANGES);
    assert_eq!(t.server_cost(|| a.gives("ls d", "first second"))["forfeits"], 1);
    t.heal(2);
    b.fails("syncfs d", "EIO");
    b.gives("absent moved; absent sub; cat first", "x");
    b.gives("ls .", "first second");
    b.run(&format!("{CHANGES}; syncfs d"));
    a.gives("cat d/moved", "text");
    changes_were_made_once(t);
}

suite!(IDLE: an_idle_host_returns_its_delegation_unasked);

fn an_idle_host_returns_its_delegation_unasked(t: &Test) {
    let a = t.probe(1);
    get_delegation(&a);
    a.run(CHANGES);
    let renewals = t.counters(1)["renewals"];
    t.until("it has been idle", || t.counters(1)["renewals"] >= renewals + 2);
    assert!(t.counters(1)["yields"] >= 1);
    assert_eq!(t.server_cost(|| changes_were_made_once(t))["reclaims"], 0);
}
