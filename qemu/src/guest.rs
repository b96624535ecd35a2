//! One QEMU guest.

use std::{
    env,
    fs::{self, File},
    os::{
        fd::OwnedFd,
        unix::net::{UnixListener, UnixStream},
    },
    path::Path,
    process::{Child, Command},
    sync::Mutex,
    time::Duration,
};

use anyhow::{bail, Context, Result};

use crate::{
    accel::Accel,
    frame::{Frame, Kind},
    layout::{Build, State},
    network,
    process::lock,
    relay,
};

/// Far longer than a boot takes, even of the debug kernel on a busy host.
const BOOT_LIMIT: Duration = Duration::from_secs(300);

/// An oops ends the guest, so that nothing waits for it. The check of the timer fails on a busy
/// host, and the ciphers' self-tests cost seconds.
const KERNEL_ARGUMENTS: &str =
    "console=ttyS0 loglevel=5 panic=-1 oops=panic printk.devkmsg=on mitigations=off \
    no_timer_check cryptomgr.notests";

pub struct Guest {
    pub number: u8,
    state: State,
    machine: Mutex<Machine>,
}

/// One life of a guest.
struct Machine {
    qemu: Child,
    /// The host's end of the agent's serial port.
    port: UnixStream,
}

impl Machine {
    fn start(number: u8, accel: Accel, build: &Build, state: &State) -> Result<Self> {
        let (port, qemu_end) = UnixStream::pair()?;
        let log = File::create(state.file(&format!("qemu{number}.log")))?;
        let mut qemu = accel.qemu(build)?;
        let root = match &build.disks {
            Some(disks) => add_disk(&mut qemu, &disks.join(format!("{number}.img"))),
            None => share_files(&mut qemu, number, build, state),
        };
        let (own, more) = (accel.kernel_arguments(), env::var("KINFS_KERNEL_ARGS"));
        let arguments = [KERNEL_ARGUMENTS, build.arguments, &own, &more.unwrap_or_default(), &root];
        qemu.arg("-initrd").arg(&build.initramfs).arg("-append").arg(arguments.join(" "));
        add_devices(&mut qemu, number, state);
        let qemu = qemu.stdin(OwnedFd::from(qemu_end)).stdout(log.try_clone()?).stderr(log).spawn();
        Ok(Self { qemu: qemu.context("cannot run qemu-system-x86_64")?, port })
    }
}

impl Guest {
    /// Starts QEMU, without waiting for the guest to boot.
    pub fn start(number: u8, accel: Accel, build: &Build, state: &State) -> Result<Self> {
        let machine = Machine::start(number, accel, build, state)?.into();
        Ok(Self { number, state: state.clone(), machine })
    }

    /// Like [`Self::start`], for a guest that is down.
    pub fn power_on(&self, accel: Accel, build: &Build) -> Result<()> {
        *lock(&self.machine) = Machine::start(self.number, accel, build, &self.state)?;
        Ok(())
    }

    /// Waits for the agent, then lets `on` reach it.
    pub fn await_boot(&self) -> Result<()> {
        let port = lock(&self.machine).port.try_clone()?;
        port.set_read_timeout(Some(BOOT_LIMIT))?;
        if !Frame::read(&mut &port).is_ok_and(|frame| frame.kind == Kind::Booted) {
            let qemu = fs::read_to_string(self.state.file(&format!("qemu{}.log", self.number)))?;
            bail!("guest {} did not boot\n{qemu}{}", self.number, self.console());
        }
        port.set_read_timeout(None)?;
        // The socket is replaced in one step, so that `on` reaches either this life or the last,
        // which says that it is down.
        let socket = self.state.guest_socket(self.number);
        let listener = UnixListener::bind(socket.with_extension("new"))?;
        fs::rename(socket.with_extension("new"), socket)?;
        Ok(relay::start(listener, port)?)
    }

    /// The command that runs `text` in this guest.
    pub fn on(&self, text: &str) -> Command {
        let mut on = Command::new(self.state.file("bin/on"));
        on.arg(self.number.to_string()).arg(text);
        on
    }

    pub fn is_running(&self) -> Result<bool> {
        Ok(lock(&self.machine).qemu.try_wait()?.is_none())
    }

    pub fn power_off(&self) -> Result<()> {
        let qemu = &mut lock(&self.machine).qemu;
        qemu.kill()?;
        qemu.wait()?;
        Ok(())
    }

    /// What the kernel has logged so far.
    pub fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.state.console(self.number)).unwrap_or_default())
            .replace('\r', "")
    }
}

/// Gives the kernel's arguments for a root on `image`.
fn add_disk(qemu: &mut Command, image: &Path) -> String {
    qemu.args(["-drive", &format!("file={},format=raw,if=virtio,cache=unsafe", image.display())]);
    "root=/dev/vda rw".into()
}

/// Gives the kernel's arguments for a root that is the host's. The kernel hands the variables to
/// guest-init, and commands inherit them.
fn share_files(qemu: &mut Command, number: u8, build: &Build, state: &State) -> String {
    for (tag, path) in [("root", "/".into()), ("state", state.0.display().to_string())] {
        qemu.args([
            "-fsdev",
            &format!("local,id={tag},path={path},security_model=none,readonly=on,multidevs=remap"),
        ]);
        qemu.args(["-device", &format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}")]);
    }
    format!(
        "KINFS_GUEST={number} KINFS_ADDRESS={}/{} KINFS_ROOT={} KINFS_KERNEL={} \
         KINFS_MODULE={} KINFS_STATE={}",
        network::address(number),
        network::PREFIX_LENGTH,
        build.root.display(),
        build.kernel.display(),
        build.module.display(),
        state.0.display(),
    )
}

fn add_devices(qemu: &mut Command, number: u8, state: &State) {
    // The console's log is appended to, so that the trouble of an earlier life is still reported.
    let console = format!("file,id=console,append=on,path={}", state.console(number).display());
    qemu.args(["-chardev", &console, "-serial", "chardev:console"]);
    let (tap, mac) = (network::tap(number), network::hardware_address(number));
    qemu.args(["-netdev", &format!("tap,id=cluster,ifname={tap},script=no,downscript=no")]);
    qemu.args(["-device", &format!("virtio-net-pci,netdev=cluster,mac={mac},romfile=")]);
    qemu.args(["-chardev", "socket,id=agent,fd=0", "-device", "virtio-serial-pci,max_ports=2"]);
    qemu.args(["-device", "virtserialport,chardev=agent,nr=1"]);
}
