//! The Ceph beneath `--store rados`, which `qemu/ceph` runs.

use std::{
    ffi::OsString,
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result};

use crate::{
    layout::{Build, State},
    process::output,
};

pub struct Ceph {
    script: PathBuf,
    conf: PathBuf,
    keyring: PathBuf,
}

impl Ceph {
    /// Starts Ceph, and returns once its pools can be used.
    pub fn start(build: &Build, state: &State, osds: u8) -> Result<Self> {
        let dir = state.file("ceph");
        let ceph = Self {
            script: build.root.join("qemu/ceph"),
            conf: dir.join("ceph.conf"),
            keyring: dir.join("client.kinfs.keyring"),
        };
        output(ceph.script("up").arg(dir).arg(osds.to_string())).context("cannot start Ceph")?;
        Ok(ceph)
    }

    fn script(&self, verb: &str) -> Command {
        let mut script = Command::new(&self.script);
        script.arg(verb).envs(self.variables()).stdin(Stdio::null());
        script
    }

    /// The environment variables for the cluster's command. With them, Ceph's own tools work as its
    /// administrator.
    pub fn variables(&self) -> [(&str, &PathBuf); 3] {
        let Self { conf, keyring, .. } = self;
        [("KINFS_CEPH_CONF", conf), ("KINFS_CEPH_KEYRING", keyring), ("CEPH_CONF", conf)]
    }

    /// The options for `kinfs init`.
    pub fn init_options(&self) -> Vec<OsString> {
        let names = "--ceph-user kinfs --meta-pool kinfs-meta --data-pool kinfs-data".split(' ');
        let files = [("--ceph-conf", &self.conf), ("--keyring", &self.keyring)];
        let files = files.into_iter().flat_map(|(option, path)| [option.into(), path.into()]);
        names.map(OsString::from).chain(files).collect()
    }

    /// Kills or starts an OSD, as `verb` says.
    pub fn osd(&self, verb: &str, number: &str) -> Result<()> {
        output(self.script(verb).arg(number)).map(drop)
    }
}
