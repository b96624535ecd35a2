//! NFS-Ganesha, on the cluster's host and the same disk as kinfs.

use std::{fs, net::ToSocketAddrs, process::Command};

use anyhow::{Context, Result};

use crate::cluster::{host, scratch, Daemon};

/// Default options. With 4.2, reads from Debian 12's Ganesha come back blank.
pub const MOUNT_ARGUMENTS: &str = "-t nfs -o vers=4.1 server:/e";

pub fn serve() -> Result<Daemon> {
    host("command -v ganesha.nfsd mount.nfs | wc -l | grep -qx 2")
        .context("NFS is not installed; install nfs-ganesha, nfs-ganesha-vfs and nfs-common")?;
    let address = "server:2049".to_socket_addrs()?.next().context("the host has no address")?;
    let directory = scratch("nfs")?;
    fs::create_dir(directory.join("export"))?;
    let (shown, ip) = (directory.display(), address.ip());
    let settings = format!(
        r#"NFS_CORE_PARAM {{ Protocols = 4; Enable_NLM = false; Enable_RQUOTA = false;
            Enable_UDP = false; Bind_addr = {ip}; }}
        NFSV4 {{ Graceless = true; RecoveryRoot = "{shown}/recovery"; Only_Numeric_Owners = true; }}
        EXPORT {{ Export_Id = 1; Path = "{shown}/export"; Pseudo = /e; Access_Type = RW;
            Squash = None; SecType = sys; FSAL {{ Name = VFS; }} }}
        "#
    );
    fs::write(directory.join("conf"), settings)?;

    // A /run of its own keeps it from the host's D-Bus and rpcbind.
    let text = format!(
        "mount -t tmpfs tmpfs /run; mkdir /run/ganesha; \
        exec ganesha.nfsd -F -f {shown}/conf -L {shown}/log -p {shown}/pid"
    );
    Daemon::start(Command::new("unshare").args(["--mount", "sh", "-ec", &text]), address)
        .with_context(|| {
            let log = fs::read_to_string(directory.join("log")).unwrap_or_default();
            format!("NFS-Ganesha did not start:\n{log}")
        })
}
