//! What a site does with the packages, from installing them to removing them.

use anyhow::{ensure, Result};

use crate::host::{CLIENT, SERVER};

type Step = (&'static str, fn() -> Result<()>);

macro_rules! steps {
    ($($name:ident,)*) => {
        pub const STEPS: &[Step] = &[$((stringify!($name), $name),)*];
    };
}

steps! {
    the_readme_sets_up_a_server_that_runs_as_its_own_user,
    the_readme_sets_up_a_client_whose_module_builds_offline,
    manual_pages_and_completions_are_installed,
    both_reboot_and_find_their_files,
    automount_and_generic_options_work,
    a_client_shuts_down_and_boots_while_the_server_is_gone,
    a_host_that_mounts_its_own_server_restarts_that_and_reboots,
    an_upgrade_to_another_protocol_is_refused_under_a_mount,
    the_packages_are_upgraded_under_a_mount,
    another_kernel_is_refused_in_a_few_words,
    removing_the_packages_leaves_the_data,
}

const INSTALL_SERVER: &str = "apt-get install -y ./kinfs-server_*.deb ./kinfs-tools_*.deb";
const INSTALL_CLIENT: &str = "apt-get install -y ./kinfs-dkms_*.deb ./kinfs-tools_*.deb";
const SERVER_PID: &str = "systemctl show -P MainPID kinfs-server";

fn finds_its_files() -> Result<()> {
    CLIENT.run("findmnt -t kinfs /mnt/kinfs; sha256sum --check sums").map(drop)
}

fn the_readme_sets_up_a_server_that_runs_as_its_own_user() -> Result<()> {
    SERVER.await_start()?;
    SERVER.receive_packages("target/deb")?;
    SERVER.follow_readme("# On the server")?;
    SERVER.gives(&format!("stat -c %U /proc/$({SERVER_PID})"), "kinfs")?;
    SERVER.run("systemd-analyze security --threshold=25 kinfs-server")?;
    // Root's commands must leave nothing behind that the service cannot use.
    SERVER.run("kinfs enroll /var/lib/kinfs old >old; kinfs revoke /var/lib/kinfs old")?;
    SERVER.run("kinfs backup /var/lib/kinfs backup; kinfs status")?;
    SERVER.run(
        "systemctl stop kinfs-server; rm /var/lib/kinfs/meta/reserve
        kinfs check --repair /var/lib/kinfs; kinfs serve /var/lib/kinfs &
        until kinfs clients /var/lib/kinfs; do kill -0 $!; sleep 1; done
        grep -qP \"^Uid:(\t$(id -u kinfs)){4}$\" /proc/$!/status; kill $!; wait",
    )?;
    SERVER.gives("find /var/lib/kinfs ! -user kinfs", "")?;
    SERVER.run("systemctl start kinfs-server")?;
    SERVER.gives("stat -c '%U %a' node1.credential backup", "root 600\nroot 600")
}

fn the_readme_sets_up_a_client_whose_module_builds_offline() -> Result<()> {
    CLIENT.await_start()?;
    CLIENT.receive_packages("target/deb")?;
    let credential = SERVER.run("cat node1.credential")?;
    CLIENT.run(&format!("cat >node1.credential <<'END'\n{credential}\nEND"))?;
    CLIENT.follow_readme("# On each client")?;
    CLIENT.run(
        "echo small >/mnt/kinfs/small; head -c 5M /dev/urandom >/mnt/kinfs/large
        sha256sum /mnt/kinfs/* >sums; kinfs doctor; modprobe kinfs-rdma",
    )?;
    finds_its_files()
}

fn manual_pages_and_completions_are_installed() -> Result<()> {
    CLIENT.run("cd /usr/share/man/man8; ls {kinfs,kinfs-serve,kinfs-helperd,mount.kinfs}.8.gz")?;
    CLIENT.gives(
        ". /usr/share/bash-completion/completions/kinfs
        COMP_WORDS=(kinfs enr) COMP_CWORD=1; _kinfs kinfs enr kinfs; echo $COMPREPLY",
        "enroll",
    )
}

fn both_reboot_and_find_their_files() -> Result<()> {
    // A service keeps the mount busy, and writes as it stops. Nothing syncs that but the shutdown.
    CLIENT.run(
        r#"head -c 1M /dev/urandom >last; sha256sum last | sed 's,last,/mnt/kinfs/&,' >>sums
        echo 'exec >/mnt/kinfs/last; trap "sleep 3; exec cat /root/last" TERM; sleep 1d & wait' >job
        systemd-run --quiet -p After=remote-fs.target bash /root/job"#,
    )?;
    CLIENT.until("[ -e /mnt/kinfs/last ] && grep -qsx sleep /proc/[0-9]*/comm")?;
    CLIENT.reboot()?;
    SERVER.reboot()?;
    [SERVER, CLIENT].iter().try_for_each(|host| host.await_start())?;
    finds_its_files()
}

fn automount_and_generic_options_work() -> Result<()> {
    let options = "credential=/etc/kinfs/credential,_netdev,x-systemd.automount,ro,noexec,noatime";
    CLIENT.run(&format!(
        "mkdir /auto; echo 'server:/ /auto kinfs {options} 0 0' >>/etc/fstab
        systemctl daemon-reload; systemctl start auto.automount"
    ))?;
    CLIENT.gives("grep -c ' /auto kinfs ' /proc/mounts || true", "0")?;
    CLIENT.gives("cat /auto/small", "small")?;
    CLIENT.gives("findmnt -n -t kinfs -o VFS-OPTIONS /auto", "ro,noexec,noatime")?;
    CLIENT.refuses("touch /auto/new", "Read-only file system")
}

fn a_client_shuts_down_and_boots_while_the_server_is_gone() -> Result<()> {
    // A program with pages that cannot be stored any more, and one that waits for a name.
    let writer = "exec 3>/mnt/kinfs/unsynced; while echo line >&3; do sleep 0.2; done";
    CLIENT.run(&format!("systemd-run --quiet bash -c '{writer}'"))?;
    CLIENT.until("[ -e /mnt/kinfs/unsynced ]")?;
    SERVER.run("systemctl stop kinfs-server")?;
    CLIENT.run("systemd-run --quiet stat /auto/absent")?;
    CLIENT.refuses("kinfs doctor", "nobody is listening")?;
    CLIENT.reboot()?;
    CLIENT.until("journalctl -b -u mnt-kinfs.mount >log; grep 'trying again' log")?;
    SERVER.run("systemctl start kinfs-server")?;
    CLIENT.await_start()?;
    finds_its_files()
}

fn a_host_that_mounts_its_own_server_restarts_that_and_reboots() -> Result<()> {
    let options = "credential=/etc/kinfs/own,_netdev,nofail,x-systemd.after=kinfs-server.service";
    CLIENT.run(&format!(
        "{INSTALL_SERVER}; kinfs init /var/lib/kinfs; systemctl start kinfs-server
        kinfs enroll /var/lib/kinfs itself >/etc/kinfs/own
        mkdir /own; echo 'localhost:/ /own kinfs {options} 0 0' >>/etc/fstab
        systemctl daemon-reload; mount /own
        echo before >/own/f; systemctl restart kinfs-server kinfs-helperd; echo after >>/own/f"
    ))?;
    CLIENT.reboot()?;
    CLIENT.await_start()?;
    CLIENT.gives("cat /own/f", "before\nafter")?;
    CLIENT.refuses("runuser -u nobody kinfs status", "cannot look into /var/lib/kinfs")?;
    CLIENT
        .run("umount /own; sed -i '/ .own /d' /etc/fstab; apt-get purge -y kinfs-server")
        .map(drop)
}

fn an_upgrade_to_another_protocol_is_refused_under_a_mount() -> Result<()> {
    for (host, install, words) in [
        (SERVER, INSTALL_SERVER, "other hosts have mounted its server"),
        (CLIENT, INSTALL_CLIENT, "kinfs is mounted on this host"),
    ] {
        host.receive_packages("target/deb-upgrade")?;
        // Without these files the installed packages count as those of protocol 1.
        host.run("mv /usr/share/kinfs/protocol .")?;
        host.refuses(install, words)?;
        host.run("mv protocol /usr/share/kinfs")?;
        host.gives("dpkg --audit; dpkg-query -W 'kinfs-*' | grep -c +upgrade || true", "0")?;
    }
    CLIENT.gives("dkms status | sed 's/.*: //'", "installed")?;
    CLIENT.run(
        "echo refused >/mnt/kinfs/old; sync /mnt/kinfs/old; sha256sum /mnt/kinfs/old >>sums",
    )?;
    finds_its_files()
}

fn the_packages_are_upgraded_under_a_mount() -> Result<()> {
    let before = SERVER.run(SERVER_PID)?;
    SERVER.run(INSTALL_SERVER)?;
    ensure!(![&before[..], "0"].contains(&&SERVER.run(SERVER_PID)?[..]), "no new server runs");
    CLIENT.run(INSTALL_CLIENT)?;
    CLIENT.run("echo upgraded >/mnt/kinfs/new; sha256sum /mnt/kinfs/new >>sums")?;
    finds_its_files()?;
    CLIENT.gives("dkms status | sed 's/.*+upgrade,.*: //'", "installed")?;
    CLIENT.reboot()?;
    CLIENT.await_start()?;
    finds_its_files()
}

fn another_kernel_is_refused_in_a_few_words() -> Result<()> {
    CLIENT.run(
        r#"mkdir -p old/include/generated
        echo '#define UTS_RELEASE "6.1.0-40-amd64"' >old/include/generated/utsrelease.h"#,
    )?;
    CLIENT.refuses("/usr/src/kinfs-*/kmod/build/kbuild old out", "needs Linux 6.12")?;
    let version = CLIENT.run("dpkg-query -Wf '${Version}' kinfs-dkms")?;
    let build = format!("dkms build kinfs/{version} -k 6.1.0-40-amd64 --kernelsourcedir /root/old");
    CLIENT.refuses(&build, "should not be built")
}

fn removing_the_packages_leaves_the_data() -> Result<()> {
    CLIENT.run("umount /mnt/kinfs")?;
    SERVER.run("apt-get purge -y kinfs-server kinfs-tools")?;
    SERVER.gives(&format!("{SERVER_PID}; command -v kinfs || true"), "0")?;
    SERVER.run(INSTALL_SERVER)?;
    CLIENT.run("mount /mnt/kinfs")?;
    finds_its_files()?;
    CLIENT.run("umount /mnt/kinfs; apt-get purge -y kinfs-dkms kinfs-tools")?;
    CLIENT.gives("find /lib/modules /usr/src /usr/sbin -name '*kinfs*'", "")?;
    CLIENT.gives("systemctl show -P MainPID kinfs-helperd", "0")?;
    CLIENT.run("[ -s /etc/kinfs/credential ]").map(drop)
}
