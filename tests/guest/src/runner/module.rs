//! Taking the helper and the module away from guest 1, and bringing them back.

use crate::test::{Test, CREDENTIAL, MOUNT};

/// Shell text that ends a guest's helper, and waits until it has gone.
pub const END_HELPER: &str = "pid=$(</run/kinfs/helperd.pid); kill $pid; \
    while [ -e /proc/$pid/exe ]; do sleep 0.05; done";

/// Stops the helper until [`restore`], or until the test ends.
pub fn stop_helper(t: &Test) {
    t.defer(restore);
    end_helper(t);
}

fn end_helper(t: &Test) {
    t.on(1, &format!("{END_HELPER}; rm /run/kinfs/helperd.pid"));
}

/// Gives the helper the variables in `environment`, which is shell text, until the test ends.
pub fn restart_helper_with(t: &Test, environment: &str) {
    stop_helper(t);
    restore_with(t, environment);
    t.defer(end_helper);
}

/// Brings back whichever of the module, the helper and the mount are missing.
pub fn restore(t: &Test) {
    restore_with(t, "");
}

fn restore_with(t: &Test, environment: &str) {
    let text = format!(
        r#"cd /run/kinfs
        [ -e /sys/module/kinfs ] || insmod "$KINFS_MODULE"
        if [ ! -e helperd.pid ]; then
            : >helperd.log
            {environment} setsid kinfs-helperd </dev/null >>helperd.log 2>&1 &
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
