//! Where things are: what the Makefile built, and the files of a running cluster.

use std::{env, path::PathBuf};

use anyhow::{Context, Result};

use crate::options::{Kernel, Options};

/// The checkout and what was built in it for one kernel.
pub struct Build {
    pub root: PathBuf,
    pub kernel: PathBuf,
    /// The arguments that this kernel needs on its command line.
    pub arguments: &'static str,
    pub initramfs: PathBuf,
    pub module: PathBuf,
    /// Where the guests' own disks are. With those they see nothing of the host's files.
    pub disks: Option<PathBuf>,
}

impl Build {
    pub fn find(options: &Options) -> Result<Self> {
        let root = PathBuf::from(
            env::var_os("KINFS_ROOT").context("start this program through qemu/cluster")?,
        );
        let (guest, module, arguments) = match options.kernel {
            Kernel::Stock => ("target/guest/stock", "target/kmod/kinfs.ko", ""),
            // Interpreting ACPI tables and poisoning every page would more than double its boot time.
            Kernel::Debug => {
                ("target/guest/debug", "target/kmod-debug/kinfs.ko", "acpi=off vm_debug=-")
            }
        };
        let (guest, disks) = (root.join(guest), options.disks.clone());
        let kernel = guest
            .join("kernel")
            .canonicalize()
            .context("the guests' kernel is missing; unset KINFS_NO_BUILD")?;
        Ok(Self {
            kernel,
            arguments,
            initramfs: disks.as_ref().map_or(guest.join("initramfs"), |it| it.join("initrd.img")),
            disks,
            module: root.join(module),
            root,
        })
    }

    pub fn image(&self) -> PathBuf {
        self.disks.as_ref().map_or(self.kernel.join("vmlinux"), |disks| disks.join("vmlinuz"))
    }

    pub fn kinfs(&self) -> PathBuf {
        self.root.join("target/release/kinfs")
    }
}

/// The scratch directory of one cluster.
#[derive(Clone)]
pub struct State(pub PathBuf);

impl State {
    pub const VARIABLE: &str = "KINFS_STATE";

    pub fn from_env() -> Result<Self> {
        Ok(Self(
            env::var_os(Self::VARIABLE)
                .context("no cluster here; run this under qemu/cluster")?
                .into(),
        ))
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn server_dir(&self) -> PathBuf {
        self.file("server")
    }

    pub fn fault_socket(&self) -> PathBuf {
        self.file("fault.socket")
    }

    pub fn guest_socket(&self, guest: u8) -> PathBuf {
        self.file(&format!("guest{guest}.socket"))
    }

    pub fn console(&self, guest: u8) -> PathBuf {
        self.file(&format!("console{guest}.log"))
    }
}
