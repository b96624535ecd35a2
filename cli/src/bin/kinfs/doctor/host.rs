//! The kernel, the modules and the helper.

use super::{Check, Finding};
use std::process::{Command, Stdio};
use std::{fs, path::Path};

const HELPER: &str = "kinfs-helperd";

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

fn succeeds(program: &str, arguments: &[&str]) -> bool {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).output().is_ok_and(|end| end.status.success())
}

fn is_loaded(module: &str) -> bool {
    Path::new("/sys/module").join(module).exists()
}

fn is_installed(module: &str) -> bool {
    succeeds("/sbin/modprobe", &["--dry-run", module])
}

/// Checks the kernel, the module and the helper. With `mounted`, the host has a kinfs mount now.
pub fn examine(mounted: bool) -> Vec<Finding> {
    let release = read("/proc/sys/kernel/osrelease");
    vec![kernel(&release), module(&release), helper(mounted)]
}

fn kernel(release: &str) -> Finding {
    const CHECK: Check = Check("kernel");
    let fix = "run \"apt install linux-image-6.12-amd64\", and reboot into it";
    if !release.starts_with("6.12.") {
        CHECK.problem(&format!("this is Linux {release}, and the module needs 6.12"), fix)
    } else if !is_loaded("tls") && !is_installed("tls") {
        CHECK.problem(&format!("Linux {release} lacks the module tls"), fix)
    } else {
        CHECK.ok(&format!("Linux {release}"))
    }
}

fn module(release: &str) -> Finding {
    const CHECK: Check = Check("module");
    let needs_signature = read("/sys/module/module/parameters/sig_enforce") == "Y"
        || read("/sys/kernel/security/lockdown").starts_with("none ");
    if is_loaded("kinfs") {
        CHECK.ok("loaded")
    } else if !is_installed("kinfs") {
        CHECK.problem(
            &format!("not built for Linux {release}"),
            "install kinfs-dkms and this kernel's headers, then run \"dkms autoinstall\"",
        )
    } else if needs_signature {
        CHECK.warning(
            "not loaded, and this kernel loads only what a key of its own has signed",
            "if \"modprobe kinfs\" fails, run \"mokutil --import /var/lib/dkms/mok.pub\" and reboot",
        )
    } else {
        CHECK.ok("installed; the first mount loads it")
    }
}

fn helper(mounted: bool) -> Finding {
    const CHECK: Check = Check("helper");
    // Opening the device would tell too, but could keep a helper from starting.
    let mut processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    if let Some(process) = processes.find(|it| read(it.path().join("comm")) == HELPER) {
        return CHECK.ok(&format!("runs as process {}", process.file_name().display()));
    }
    match Path::new("/run/systemd/system").exists() && succeeds("systemctl", &["cat", HELPER]) {
        true if !mounted => CHECK.ok("installed; the first mount starts it"),
        true => CHECK.problem(
            "not running, so mounts cannot reconnect",
            "run \"systemctl start kinfs-helperd\"",
        ),
        false => CHECK.problem("not running", "start kinfs-helperd as root"),
    }
}
