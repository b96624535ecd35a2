//! The helper and the module come and go, in guest 1.

use crate::module::{restore, stop_helper, traces};
use crate::prelude::*;

suite!(ALL:
    only_root_can_open_the_device,
    a_mount_works_without_the_helper,
    the_module_unloads_leaving_nothing_and_loads_again,
);

fn only_root_can_open_the_device(t: &Test) {
    assert_eq!(t.on(1, "stat -c '%a %U' /dev/kinfs"), "600 root");
    let helper = "setpriv --reuid 54321 --regid 54321 --clear-groups head -c 1 /dev/kinfs";
    t.refused(1, helper, "Permission denied");
}

fn a_mount_works_without_the_helper(t: &Test) {
    let (a, b) = t.probes();
    a.run("put first x");
    stop_helper(t);
    b.run("fill theirs 1M 1");
    a.run("verify theirs 1M 1; mkdir d; fill d/ours 1M 2");
    b.run("verify d/ours 1M 2");
}

fn the_module_unloads_leaving_nothing_and_loads_again(t: &Test) {
    t.probe(1).run("fill f 1M 1");
    stop_helper(t);
    t.refused(1, "rmmod kinfs", "in use");
    assert!(traces(t).iter().any(|trace| trace == "/dev/kinfs"));
    for _ in 0..2 {
        t.on(1, &format!("umount {MOUNT}; rmmod kinfs"));
        assert_eq!(traces(t), [""; 0]);
        restore(t);
        t.probe(1).run("verify f 1M 1; fill f 1M 1");
        stop_helper(t);
    }
}
