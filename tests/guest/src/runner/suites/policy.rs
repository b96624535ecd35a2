//! The choice of policy, file by file.

use super::prefetch::heat;
use crate::prelude::*;

/// These files are enough for a storm, and few enough for the debug kernel to go round within the
/// server's 2 s.
const FILES: u64 = 14;

#[track_caller]
fn setting(t: &Test, guest: u8, path: &str) -> String {
    let shown = t.sh(guest, &format!("kinfs policy {path}"));
    let line = shown.lines().find_map(|line| line.strip_prefix("policy "));
    line.expect("a policy").trim().into()
}

/// How many requests ten warm stats cost in guest 2.
#[track_caller]
fn questions(t: &Test, b: &Probe, path: &str) -> u64 {
    heat(b, &format!("stat {path} size"));
    t.cost(2, || b.run(&format!("repeat 10 stat {path} size")))["requests"]
}

/// Updates every file more often than guest 2 looks at it, which never sees an old time.
fn storm(a: &Probe, b: &Probe, second: &mut u64) {
    *second += 1;
    a.run(&format!("repeat {FILES} utimes f{{}} 0 0; utimes f{{}} {second} 0"));
    b.gives(&format!("repeat {FILES} stat f{{}} mtime"), &format!("{second} 0"));
}

suite!(ALL:
    a_pin_decides_what_a_stat_costs,
    a_directorys_setting_is_inherited,
    a_storm_changes_files_over_and_quiet_changes_them_back,
    files_pinned_to_notify_stay_so_in_a_storm,
);

fn a_pin_decides_what_a_stat_costs(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f x");
    assert_eq!(setting(t, 2, "f"), "adaptive");
    for (policy, cost) in [("revalidate", 10), ("notify", 0), ("revalidate", 10)] {
        t.sh(1, &format!("kinfs policy f {policy}"));
        assert_eq!(setting(t, 2, "f"), policy);
        assert_eq!(questions(t, &b, "f"), cost);
        a.run(&format!("put f {policy}"));
        b.gives("cat f", policy);
    }
    t.refused(1, "kinfs policy f sometimes", "sometimes");
    assert_eq!(setting(t, 2, "f"), "revalidate");
}

fn a_directorys_setting_is_inherited(t: &Test) {
    let (a, b) = t.probes();
    t.sh(2, "mkdir d; kinfs policy d revalidate");
    a.run("mkdir d/sub; put d/sub/f x; put outside x");
    assert_eq!(setting(t, 2, "d/sub/f"), "revalidate");
    assert_eq!(questions(t, &b, "d/sub/f"), 10);
    assert_eq!(setting(t, 2, "outside"), "adaptive");
}

fn a_storm_changes_files_over_and_quiet_changes_them_back(t: &Test) {
    let ((a, b), mut second) = (t.probes(), 0);
    a.run(&format!("repeat {FILES} put f{{}} x"));
    a.run("put quiet x");
    let asked = || t.cost(2, || b.run(&format!("repeat {FILES} stat f{{}} size")))["requests"];
    t.until("new files are under notify", || asked() == 0);
    assert_eq!(questions(t, &b, "quiet"), 0);

    let (server, client) = (t.server_counters(), t.counters(2));
    t.until("most of the files change over", || {
        storm(&a, &b, &mut second);
        t.server_counters()["files_revalidating"] >= FILES / 2
            && t.cost(2, || storm(&a, &b, &mut second))["invalidations"] <= FILES / 2
    });
    assert_eq!(questions(t, &b, "quiet"), 0, "a quiet file is left alone");

    t.until("they change back with no update", || asked() == 0);
    assert!(t.server_counters().since(&server)["policy_changes"] >= FILES);
    assert!(t.counters(2).since(&client)["policy_changes"] >= FILES / 2);
    storm(&a, &b, &mut second);
}

fn files_pinned_to_notify_stay_so_in_a_storm(t: &Test) {
    let ((a, b), mut second) = (t.probes(), 0);
    t.sh(1, "kinfs policy . notify");
    a.run(&format!("repeat {FILES} put f{{}} x"));
    (0..4).for_each(|_| storm(&a, &b, &mut second));
    assert!(t.cost(2, || storm(&a, &b, &mut second))["invalidations"] >= FILES);
}
