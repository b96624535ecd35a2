//! Users and groups that a test gives to a guest.
//!
//! Mounts remember what they have resolved, so no two tests may use one name or one id.

use crate::{probe::Probe, test::Test};

/// An id that no guest has a name for.
pub const ORDINARY: u32 = 54321;

/// Shell text that runs the command after it as the user and the group `id`.
pub fn as_user(id: u32) -> String {
    format!("setpriv --reuid {id} --regid {id} --clear-groups")
}

impl Test {
    /// Gives a guest a user and a group of each name until the test ends. Their ids count up from
    /// `first_id`.
    #[track_caller]
    pub fn add_accounts(&self, guest: u8, names: &[&str], first_id: u32) {
        let remove = format!("sed -Ei '/^({}):/d' /etc/passwd /etc/group", names.join("|"));
        self.defer(move |test| drop(test.on(guest, &remove)));
        let add = |(name, id)| {
            let user = format!("echo {name}:x:{id}:{id}::/:/bin/sh >>/etc/passwd");
            format!("{user}; echo {name}:x:{id}: >>/etc/group")
        };
        self.on(guest, &Vec::from_iter(names.iter().zip(first_id..).map(add)).join("; "));
    }

    /// A probe in the test's directory that runs as the user and the group `id`.
    #[track_caller]
    pub fn probe_as(&self, guest: u8, id: u32) -> Probe<'_> {
        let probe = self.probe(guest);
        probe.run(&format!("become {id}"));
        probe
    }

    /// Mounts the whole file system with a credential that squashes root, and returns the test's
    /// directory in that mount.
    #[track_caller]
    pub fn mount_squashed(&self, guest: u8) -> String {
        let credential = self.enroll(guest, "\"$KINFS_DIR\" squashed --root-squash");
        let point = self.mount_source(guest, "server:/", &format!("credential={credential}"));
        format!("{point}/{}", self.name)
    }
}
