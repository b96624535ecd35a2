//! The helper and the module come and go, in guest 1.

use crate::{
    plan::suite,
    test::{Test, CREDENTIAL, MOUNT},
};

/// Stops the helper until [`restore`], or until the test ends.
pub fn stop_helper(t: &Test) {
    t.defer(restore);
    let stop = "pid=$(</run/kinfs/helperd.pid); kill $pid; \
        while [ -e /proc/$pid/exe ]; do sleep 0.05; done; rm /run/kinfs/helperd.pid";
    t.on(1, stop);
}

/// Brings back whichever of the module, the helper and the mount are missing.
pub fn restore(t: &Test) {
    let text = format!(
        r#"cd /run/kinfs
        [ -e /sys/module/kinfs ] || insmod "$KINFS_MODULE"
        if [ ! -e helperd.pid ]; then
            : >helperd.log
            setsid kinfs-helperd </dev/null >>helperd.log 2>&1 &
            echo $! >helperd.pid
            until grep -q ready helperd.log; do kill -0 $!; done
        fi
        grep -q ' {MOUNT} ' /proc/mounts || mount -t kinfs server:/ {MOUNT} -o credential={CREDENTIAL}"#
    );
    t.on(1, &text);
}

/// What the module has registered with the kernel.
pub fn traces(t: &Test) -> Vec<String> {
    let tables = "grep -h kinfs /proc/{modules,filesystems,misc,devices,slabinfo} || true";
    let files = "shopt -s nullglob; \
        printf '%s\\n' /dev/kinfs* /sys/{module,fs,kernel/slab,class/misc}/kinfs* /proc/fs/kinfs*";
    let mut traces: Vec<_> =
        t.on(1, &format!("{tables}; {files}")).lines().map(String::from).collect();
    let processes = t.on(1, "cat /proc/[0-9]*/stat 2>/dev/null | grep kinfs || true");
    traces.extend(processes.lines().filter_map(kernel_thread));
    traces.retain(|trace| !trace.is_empty());
    traces
}

/// The name in a line of `/proc/PID/stat`, if it is one of the module's threads or rescuers.
fn kernel_thread(stat: &str) -> Option<String> {
    let (name, rest) = stat.split_once(" (")?.1.rsplit_once(") ")?;
    let from_kthreadd = rest.split(' ').nth(1) == Some("2");
    let ours = name.trim_start_matches("kworker/R-").starts_with("kinfs");
    (from_kthreadd && ours).then(|| name.into())
}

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
