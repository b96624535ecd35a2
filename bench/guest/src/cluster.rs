//! The cluster that everything is measured in.

use std::{
    env, fs,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Command, Stdio},
    thread,
};

use anyhow::{ensure, Context, Result};
use kinfs_cluster::{checkout, in_parallel};

pub const MOUNT: &str = "/mnt/kinfs";
/// The time limit of any one command, in seconds.
const TIME_LIMIT: &str = "600";

/// Shell text for another file system, which lacks only the verb.
pub fn rival(name: &str) -> Result<String> {
    Ok(format!("{}/qemu/rivals/run {name}", checkout()?.display()))
}

/// Becomes `qemu/cluster`, with this program as its command and `settings` in its environment.
pub fn boot_and_rerun(guests: u8, settings: &[(&str, &str)]) -> Result<()> {
    let (myself, mut cluster) =
        (env::current_exe()?, Command::new(checkout()?.join("qemu/cluster")));
    cluster.args(["--clients", &guests.to_string(), "--"]).arg(&myself).arg("--inside");
    cluster.envs(settings.iter().copied());
    Err(cluster.args(env::args_os().skip(1)).exec()).context("cannot run qemu/cluster")
}

/// A program on the host, which is ended if it takes too long.
pub fn limited(arguments: &[&str]) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--foreground", TIME_LIMIT]).args(arguments);
    command
}

/// Runs a program on the host.
pub fn output(arguments: &[&str]) -> Result<String> {
    let output = limited(arguments).stdin(Stdio::null()).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{}: {}", arguments.join(" "), output.status);
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

/// Runs shell text on the host.
pub fn host(text: &str) -> Result<String> {
    output(&["bash", "-ec", text])
}

/// Runs shell text in the first guest.
pub fn guest(text: &str) -> Result<String> {
    on(1, text)
}

/// Runs shell text in a guest.
pub fn on(guest: u8, text: &str) -> Result<String> {
    output(&["on", &guest.to_string(), &format!("set -e; {text}")])
}

/// Runs shell text in the first `guests` guests at once. Each gets the text for its number.
pub fn on_each(guests: u8, text: impl Fn(u8) -> String + Sync) -> Result<Vec<String>> {
    in_parallel(1..=guests, |guest| on(guest, &text(guest)))
}

/// Does a piece of [`crate::work`] in the guest, and returns its seconds.
pub fn timed(work: &str) -> Result<f64> {
    Ok(guest(&format!("{} --work {work}", env::current_exe()?.display()))?.parse()?)
}

/// The store of the cluster's own server.
pub fn server_dir() -> Result<PathBuf> {
    Ok(env::var_os("KINFS_DIR").context("not in a cluster")?.into())
}

/// A new directory on the disk that the cluster's server uses. It goes with the cluster.
pub fn scratch(name: &str) -> Result<PathBuf> {
    let directory = server_dir()?.with_file_name(format!("bench-{name}"));
    fs::create_dir(&directory).with_context(|| format!("cannot make {}", directory.display()))?;
    Ok(directory)
}

pub fn describe() -> Result<String> {
    // A guest under KVM has the host's processor, and an emulated one a model of QEMU's.
    let kvm = guest("grep -c kvm-clock /sys/devices/system/clocksource/*/available* || true")?;
    let how = if kvm == "0" { "EMULATED, so its processor is the limit" } else { "under KVM" };
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = processors.lines().find_map(|line| line.strip_prefix("model name\t: "));
    Ok(format!(
        "Host: {} cores of {}. Guest: {} CPUs, {how}.",
        thread::available_parallelism()?,
        model.unwrap_or("an unknown model"),
        guest("nproc")?
    ))
}

/// A file system in the first guests, which is unmounted when this is dropped.
pub struct Mount {
    pub point: String,
    pub guests: u8,
    /// The command that mounts it, without the mount point.
    command: String,
}

impl Mount {
    pub fn new(guests: u8, name: &str, command: String) -> Result<Self> {
        let point = format!("/tmp/mount-{name}");
        on_each(guests, |_| format!("mkdir -p {point}; {command} {point}"))?;
        Ok(Self { point, guests, command })
    }

    /// Empties every cache of this mount, and no other.
    pub fn again(&self) -> Result<()> {
        on_each(self.guests, |_| format!("umount {0}; {1} {0}", self.point, self.command)).map(drop)
    }
}

/// The command that mounts the cluster's kinfs with `encrypt`.
pub fn mount_kinfs(encrypt: &str) -> String {
    format!("mount -t kinfs -o credential=/run/kinfs/credential,encrypt={encrypt} server:/")
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Err(error) = on_each(self.guests, |_| format!("umount {}", self.point)) {
            eprintln!("kinfs-bench: {error:#}");
        }
    }
}
