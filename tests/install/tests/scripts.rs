//! The packages' maintainer scripts, on a root directory of the test's own.

use std::{env, fs, path::Path, process::Command};
use tempfile::TempDir;

const PREINST: &str = include_str!("../../../packaging/debian/preinst.in");
const POSTRM: &str = include_str!("../../../packaging/debian/postrm.in");
const PACKAGES: [&str; 3] = ["kinfs-tools", "kinfs-dkms", "kinfs-server"];
const UPGRADE: &[&str] = &["upgrade", "0.1.0", "0.2.0"];

struct Root(TempDir);

impl Root {
    /// A host that has the packages of protocol 1, no mount and no cluster.
    fn new() -> Self {
        let root = Self(TempDir::new().unwrap());
        root.write("proc/self/mountinfo", "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n");
        root.write("proc/70/stat", "70 (kinfs-watchdog) S 1 70 70\n");
        root
    }

    fn write(&self, path: &str, text: &str) {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    /// Makes `path` a program. It is a link to one script, since a file that has just been written
    /// cannot be run while another thread is starting a process.
    fn program(&self, path: &str, text: &str) {
        self.write(&format!("{path}.sh"), text);
        let stand_in = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stand-in");
        std::os::unix::fs::symlink(stand_in, self.0.path().join(path)).unwrap();
    }

    fn mounted(self) -> Self {
        self.write("proc/self/mountinfo", "30 20 0:50 / /mnt/kinfs rw - kinfs server:/ rw\n");
        self.write("proc/90/stat", "90 (kinfs-watchdog) I 2 0 0\n");
        self
    }

    /// Gives the host a cluster, for which `kinfs clients` does `what`.
    fn serving(self, what: &str) -> Self {
        self.write("var/lib/kinfs/kinfs.toml", "");
        self.program("bin/kinfs", what);
        self
    }

    /// Runs a script of the packages of protocol 4, which talk to 3. Returns its errors if it fails.
    fn run(&self, script: &str, package: &str, arguments: &[&str], force: &str) -> Option<String> {
        let root = self.0.path();
        let script =
            script.replace("@PROTOCOL_VERSION@", "4").replace("@MIN_PROTOCOL_VERSION@", "3");
        let output = Command::new("sh")
            .args(["-c", &script, "script"])
            .args(arguments)
            .env("PATH", format!("{}/bin:{}", root.display(), env::var("PATH").unwrap()))
            .env("DPKG_ROOT", root)
            .env("DPKG_MAINTSCRIPT_PACKAGE", package)
            .env("KINFS_FORCE_UPGRADE", force)
            .output()
            .unwrap();
        (!output.status.success()).then(|| String::from_utf8(output.stderr).unwrap())
    }

    /// Which of [`PACKAGES`] refuse. Each that does must say `words`.
    fn refusals(&self, arguments: &[&str], words: &str) -> [bool; 3] {
        PACKAGES.map(|package| {
            let refusal = self.run(PREINST, package, arguments, "");
            refusal.inspect(|said| assert!(said.contains(words), "{said}")).is_some()
        })
    }
}

const ONE_CLIENT: &str = r#"echo '[{"host":"node1"}]'"#;

#[test]
fn a_host_with_no_mount_and_no_client_is_upgraded() {
    assert_eq!(Root::new().refusals(UPGRADE, ""), [false; 3]);
    assert_eq!(Root::new().serving("echo '[]'").refusals(UPGRADE, ""), [false; 3]);
}

#[test]
fn a_mount_keeps_the_clients_packages_from_changing_the_protocol_even_if_it_is_hidden() {
    let root = Root::new().mounted();
    assert_eq!(root.refusals(UPGRADE, "mounted on this host (/mnt/kinfs)"), [true, true, false]);
    assert_eq!(root.refusals(&["install", "0.1.0", "0.2.0"], "umount"), [true, false, false]);
    root.write("proc/self/mountinfo", "");
    assert_eq!(root.refusals(UPGRADE, "another mount namespace"), [true, true, false]);

    let root = Root::new();
    fs::create_dir_all(root.0.path().join("sys/fs/kinfs")).unwrap();
    assert_eq!(root.refusals(UPGRADE, ""), [false; 3]);
    fs::create_dir(root.0.path().join("sys/fs/kinfs/0:50")).unwrap();
    assert_eq!(root.refusals(UPGRADE, "another mount namespace"), [true, true, false]);
}

#[test]
fn a_server_that_has_clients_or_cannot_say_so_keeps_its_protocol() {
    let root = Root::new().serving(ONE_CLIENT);
    assert_eq!(root.refusals(UPGRADE, "Unmount on each"), [true, false, true]);
    let root = Root::new().serving("echo no server is running >&2; exit 1");
    assert_eq!(root.refusals(UPGRADE, "(no server is running)"), [true, false, true]);
}

#[test]
fn mounts_stop_neither_a_compatible_upgrade_nor_a_forced_one_nor_a_first_install() {
    let root = Root::new().mounted().serving(ONE_CLIENT);
    assert_eq!(root.refusals(&["install"], ""), [false; 3]);
    for package in PACKAGES {
        assert_eq!(root.run(PREINST, package, UPGRADE, "1"), None);
    }
    for (installed, refused) in [("2\n", true), ("3\n", false), ("4\n", false), ("5\n", true)] {
        for package in PACKAGES {
            root.write(&format!("usr/share/kinfs/protocol/{package}"), installed);
        }
        assert_eq!(root.refusals(UPGRADE, ""), [refused; 3], "{installed}");
    }
}

#[test]
fn a_refused_upgrade_builds_the_module_that_the_old_prerm_has_removed() {
    let (root, abort) = (Root::new(), &["abort-upgrade", "0.1.0", "0.2.0"]);
    root.write("built", "");
    root.program("bin/dkms", r#"cat "$DPKG_ROOT/built""#);
    root.program("usr/lib/dkms/common.postinst", r#"echo "$@" >>"$DPKG_ROOT/built""#);
    let built_after = |arguments: &[&str]| {
        assert_eq!(root.run(POSTRM, "kinfs-tools", arguments, ""), None);
        fs::read_to_string(root.0.path().join("built")).unwrap()
    };
    assert_eq!(built_after(abort), "");
    root.write("usr/src/kinfs-0.1.0/dkms.conf", "");
    assert_eq!(built_after(&["upgrade", "0.2.0"]), "");
    assert_eq!([built_after(abort), built_after(abort)], ["kinfs 0.1.0\n"; 2]);
}
