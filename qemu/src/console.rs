//! Finds the reports of bugs in a kernel's log.

/// How the first line of a report begins.
const BEGINNINGS: &[&str] = &[
    "------------[ cut here ]",
    "BUG",
    "WARNING:",
    "Oops",
    "kernel BUG",
    "Kernel panic",
    "general protection fault",
    "UBSAN:",
    // Hung tasks, and lockdep when it gives up.
    "INFO: ",
    "rcu: INFO:",
    "watchdog: BUG:",
    "VFS: Busy inodes",
    "rust_kernel: panicked",
];

/// The lines before a report that are shown with it.
const CONTEXT: usize = 10;

/// The log from shortly before its first report, if it has one.
pub fn trouble(log: &str) -> Option<String> {
    let first = log.lines().position(begins_report)?;
    Some(log.lines().skip(first.saturating_sub(CONTEXT)).collect::<Vec<_>>().join("\n"))
}

fn begins_report(line: &str) -> bool {
    let text = line.split_once("] ").map_or(line, |(_time, text)| text);
    BEGINNINGS.iter().any(|beginning| text.starts_with(beginning))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loading_an_unsigned_module_is_no_trouble() {
        let log = "[    5.1] kinfs: loading out-of-tree module taints kernel.\n\
            [    5.2] kinfs: module verification failed: signature and/or required key missing - tainting kernel\n\
            [    5.3] Spectre V2 : WARNING: Unprivileged eBPF is enabled\n";
        assert_eq!(trouble(log), None);
    }

    #[test]
    fn bugs_warnings_and_hung_tasks_are_reported_with_what_follows() {
        for line in [
            "WARNING: CPU: 0 PID: 7 at fs/inode.c:1 iput+0x1/0x2",
            "BUG: KASAN: slab-use-after-free in f+0x1/0x2",
            "Oops: general protection fault, probably for non-canonical address",
            "INFO: task cat:99 blocked for more than 60 seconds.",
        ] {
            let log = format!("[    9.0] {line}\n[    9.1] Call Trace:");
            assert_eq!(trouble(&log), Some(log));
        }
    }
}
