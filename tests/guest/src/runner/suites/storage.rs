//! What programs see of a server whose store is damaged or has failed.

use crate::prelude::*;
use crate::process::Process;
use crate::servers::unused_address;
use std::net::TcpStream;

suite!(ALL:
    damage_is_eio_for_that_file_and_is_logged_with_its_path,
    a_failed_metadata_store_is_eio_until_it_works_again_and_loses_nothing,
    root_works_on_a_cluster_as_its_owner,
);

/// A file system of the test's own, whose server it can stop.
struct Own<'a> {
    t: &'a Test,
    directory: String,
    port: u16,
}

impl<'a> Own<'a> {
    fn new(t: &'a Test) -> Self {
        Self { t, directory: t.init(""), port: unused_address().port() }
    }

    fn serve(&self) -> Process {
        let Self { t, directory, port } = self;
        let serve = format!("kinfs serve {directory} --listen server:{port} --lease 2");
        let logged = format!("echo $$ >{directory}.pid; exec {serve} 2> >(cat >{directory}.log)");
        let server = t.start(Place::Host, &logged);
        t.until("the server listens", || TcpStream::connect(("server", *port)).is_ok());
        server
    }

    fn join(&self, guest: u8) -> String {
        self.t.join(guest, &self.directory, &format!("server:{}", self.port))
    }
}

fn damage_is_eio_for_that_file_and_is_logged_with_its_path(t: &Test) {
    let own = Own::new(t);
    let (server, directory) = (own.serve(), &own.directory);
    let point = own.join(1);
    t.on(
        1,
        &format!(
            "cd {point}; mkdir d; echo SMALL-MARK >d/small; echo good >d/good; seq 99999 >d/long
        (seq 9999; echo LARGE-MARK; seq 9999) >d/large; cd /; umount {point}"
        ),
    );
    drop(server);
    t.host(&format!(
        "kinfs check {directory}
        grep -rabo -e SMALL-MARK -e LARGE-MARK {directory} | while IFS=: read -r file at _; do
            printf '?' | dd of=\"$file\" bs=1 seek=\"$at\" conv=notrunc status=none
        done
        if kinfs check {directory}; then false; fi"
    ));

    let server = own.serve();
    let point = own.join(2);
    let b = t.probe_in(2, &point);
    for name in ["small", "large"] {
        b.fails(&format!("cat d/{name}"), "EIO");
        let logged = format!("grep -c 'inode [0-9]* \"/d/{name}\"' {directory}.log");
        t.until("the log names the file", || t.execute(Place::Host, &logged, "").1);
    }
    b.gives("open f d/large r; pread f 0 1", "1");
    b.run("put d/small new; close f; unlink d/large");
    t.on(2, &format!("cd {point}/d; seq 99999 | cmp - long; grep good good; grep new small"));
    b.kill();
    t.on(2, &format!("umount {point}"));
    drop(server);
    t.host(&format!("kinfs check {directory}"));
}

fn a_failed_metadata_store_is_eio_until_it_works_again_and_loses_nothing(t: &Test) {
    let own = Own::new(t);
    let (_server, directory) = (own.serve(), &own.directory);
    let limit = |bytes| t.host(&format!("prlimit --pid $(<{directory}.pid) --fsize={bytes}:"));
    let [first, second] = [1, 2].map(|guest| own.join(guest));
    let (a, b) = (t.probe_in(1, &first), t.probe_in(2, &second));
    for (probe, name) in [(&a, "a"), (&b, "b")] {
        probe.run(&format!("mkdir {name}; open f {name}/f w create; fsync f; write f unsynced"));
    }

    limit("0");
    a.fails("fsync f", "EIO");
    a.fails("mkdir refused; open d . r; fsync d", "EIO");
    b.fails("cat a/absent", "EIO");
    // An unmount cannot report an error, so it has to wait.
    b.kill();
    let mut unmount = t.start(Place::Guest(2), &format!("umount -c {second}"));
    t.until("the unmount has begun", || !t.on(2, "cat /proc/mounts").contains(&second));
    a.fails("cat b/absent", "EIO");

    limit("unlimited");
    assert!(unmount.finish(t.deadline()).1.is_some_and(|status| status.success()));
    t.until("the store works again", || t.execute(Place::Guest(1), &format!("ls {first}/b"), "").1);
    a.run("fsync f; mkdir after");
    a.kill();
    assert_eq!(t.on(1, &format!("cd {first}; cat a/f b/f")), "unsyncedunsynced");
    t.on(1, &format!("umount {first}"));
}

/// This test runs in a guest, where the tests are sure to be root.
fn root_works_on_a_cluster_as_its_owner(t: &Test) {
    let server_ids = t.on(
        1,
        "mkdir /tmp/owned; cd /tmp/owned; install -d -o daemon -m 700 first second
        kinfs init first; kinfs enroll first h >credential; kinfs revoke first h >/dev/null
        kinfs backup -q first backup; kinfs restore -q backup second; kinfs check second >/dev/null
        kinfs serve second --listen 127.0.0.1:0 2>/dev/null &
        until kinfs stats second &>/dev/null; do kill -0 $!; done
        grep ^Uid /proc/$!/status; kill $!; wait $!",
    );
    assert_eq!(server_ids, "Uid:\t1\t1\t1\t1");
    let others = t.on(1, "cd /tmp/owned; find * ! -user daemon");
    assert_eq!(others, "backup\ncredential");
    // The owner must not be able to make it fall back on root's rights.
    t.on(1, "cd /tmp/owned; chmod 300 first; ln -sf /tmp/owned/credential first/kinfs.toml");
    t.refused(1, "kinfs check /tmp/owned/first", "Permission denied");
}
