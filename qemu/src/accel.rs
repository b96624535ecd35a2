//! KVM or software emulation, and the virtual machine that suits each.

use std::{
    env,
    fs::{self, File},
    num::NonZeroU8,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{bail, Context, Result};

use crate::{
    layout::{Build, State},
    process::wait_until,
};

/// Under a KVM that works, the kernel boots in about a second.
const PROBE_LIMIT: Duration = Duration::from_secs(10);
/// The features that the kernel's fastest AES-GCM under emulation needs, and no more: other
/// features, such as ERMS, make it pick code that is slow to emulate.
///
/// QEMU 7.2's `cmpxchg16b` can leave a pointer in the flags, and the next interrupt then panics the
/// kernel with a double fault in the slab allocator.
///
/// RDRAND seeds the kernel's random numbers. Processors that take turns need many seconds to gather
/// a seed from their timing, and the first mount would time out waiting for it.
const TCG_CPU: &str =
    "qemu64,-cx16,+ssse3,+sse4.1,+sse4.2,+popcnt,+aes,+pclmulqdq,+xsave,+xsaveopt,+avx,+rdrand";

#[derive(Clone, Copy)]
pub enum Accel {
    Kvm,
    Tcg,
}

impl Accel {
    /// Chooses what KINFS_ACCEL says, and else KVM if a guest has been seen to run under it.
    pub fn choose(build: &Build, state: &State) -> Result<Self> {
        if let Some(name) = env::var("KINFS_ACCEL").ok().filter(|name| !name.is_empty()) {
            return Self::parse(&name).context("KINFS_ACCEL");
        }
        if File::options().read(true).write(true).open("/dev/kvm").is_err() {
            return Ok(Self::Tcg);
        }
        let memory = build.kernel.join("accel");
        if let Some(accel) =
            fs::read_to_string(&memory).ok().and_then(|name| Self::parse(name.trim()).ok())
        {
            return Ok(accel);
        }
        let accel = if kvm_boots(build, state)? { Self::Kvm } else { Self::Tcg };
        // A cache that is read-only costs only another probe.
        if fs::write(&memory, accel.name()).is_ok() {
            eprintln!(
                "cluster: guests run under {}; remove {} to probe again",
                accel.name(),
                memory.display()
            );
        }
        Ok(accel)
    }

    fn parse(name: &str) -> Result<Self> {
        match name {
            "kvm" => Ok(Self::Kvm),
            "tcg" => Ok(Self::Tcg),
            _ => bail!("\"{name}\" is neither kvm nor tcg"),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Kvm => "kvm",
            Self::Tcg => "tcg",
        }
    }

    /// An emulated TSC is the host's, and reading it involves no emulated device. On a busy host
    /// the guest would misjudge its rate severalfold, or distrust it, so it is told both.
    ///
    /// QEMU's translations are tied to addresses, so random ones double the cost of a process.
    pub fn kernel_arguments(self) -> String {
        match self {
            Self::Kvm => String::new(),
            Self::Tcg => format!("norandmaps tsc=reliable tsc_early_khz={}", tsc_khz()),
        }
    }

    /// QEMU with a machine and its kernel, but no devices.
    pub fn qemu(self, build: &Build) -> Result<Command> {
        let (model, default_cpus) = match self {
            Self::Kvm => ("host", 2),
            Self::Tcg => (TCG_CPU, 1),
        };
        let cpus = match env::var("KINFS_GUEST_CPUS") {
            Ok(text) => {
                text.parse::<NonZeroU8>().context("KINFS_GUEST_CPUS must be from 1 to 255")?.get()
            }
            Err(_) => default_cpus,
        };
        let model = env::var("KINFS_GUEST_CPU_MODEL").unwrap_or_else(|_| model.into());
        // With a thread for each processor, QEMU 7.2 now and then crashes a kernel that is patching
        // its own code. In one thread they take turns, so none runs code while another changes it.
        let takes_turns = env::var_os("KINFS_GUEST_PARALLEL").is_none();
        let accel = match self {
            Self::Tcg if cpus > 1 && takes_turns => "tcg,thread=single",
            Self::Tcg | Self::Kvm => self.name(),
        };
        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.args(["-accel", accel, "-cpu", &model, "-smp", &cpus.to_string(), "-m", "2G"]);
        qemu.args(["-nodefaults", "-no-user-config", "-display", "none", "-no-reboot", "-kernel"])
            .arg(build.image());
        Ok(qemu)
    }
}

fn tsc_khz() -> u128 {
    // The counter and the time, from the attempt that was least disturbed between the two.
    let sample = || {
        let attempt = || {
            let time = Instant::now();
            let ticks = safe_arch::read_timestamp_counter();
            (time.elapsed(), time, ticks)
        };
        let (_, time, ticks) = attempt().min(attempt()).min(attempt());
        (time, ticks)
    };
    let (start, first) = sample();
    thread::sleep(Duration::from_millis(20));
    let (end, last) = sample();
    u128::from(last.wrapping_sub(first)) * 1_000_000 / (end - start).as_nanos()
}

/// On some hosts /dev/kvm opens and the guest then hangs, so only a boot tells. This one has no
/// root file system, and ends in a panic that says so.
fn kvm_boots(build: &Build, state: &State) -> Result<bool> {
    let console = state.file("probe.log");
    let mut qemu = Accel::Kvm
        .qemu(build)?
        .args([
            "-append",
            "console=ttyS0 quiet panic=-1",
            "-serial",
            &format!("file:{}", console.display()),
        ])
        .stdin(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot run qemu-system-x86_64")?;
    wait_until(PROBE_LIMIT, || Ok(qemu.try_wait()?.is_some()))?;
    qemu.kill()?;
    qemu.wait()?;
    Ok(String::from_utf8_lossy(&fs::read(console).unwrap_or_default())
        .contains("Unable to mount root"))
}
