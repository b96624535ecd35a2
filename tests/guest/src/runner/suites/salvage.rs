//! What a host had written when it was cut off for a whole lease is saved in `lost+found`.

use crate::prelude::*;
use crate::test::servers;

suite!(ALL:
    the_dirty_pages_of_a_lost_grant_are_saved_for_their_owner,
    files_that_were_closed_while_cut_off_are_saved_and_replace_nothing,
    a_file_whose_writes_were_lost_is_not_renamed_over_a_good_one,
    close_on_exec_does_not_swallow_a_loss,
    a_squashed_host_saves_where_it_may_write,
);

/// The file that guest 2 says it has saved for `path`, which is in the test's directory.
#[track_caller]
fn saved(t: &Test, path: &str) -> String {
    let search = format!("dmesg | grep -F 'refused writes to \"/{}/{path}\"'", t.name);
    let mut line = String::new();
    t.until("the kernel has logged the file", || {
        line = t.on(2, &format!("{search} || true"));
        !line.is_empty()
    });
    assert_eq!(line.lines().count(), 1);
    format!("{MOUNT}{}", line.rsplit('"').nth(1).expect("a quoted path"))
}

/// Has guest 1 take over what guest 2 has of `name`, while that is cut off.
fn lose(t: &Test, a: &Probe<'_>, name: &str) {
    t.cut(2);
    a.run(&format!("stat {name} size"));
    t.heal(2);
}

fn the_dirty_pages_of_a_lost_grant_are_saved_for_their_owner(t: &Test) {
    let (a, b) = t.probes();
    b.run(
        "fill f 3M 1; chown f 4242 4243; open f f rw; fsync f; pwrite f 2M lost; pwrite f 5M end",
    );
    lose(t, &a, "f");
    b.fails("fsync f", "EIO");
    a.run("verify f 3M 1");
    let saved = saved(t, "f");
    assert_eq!(t.on(1, &format!("stat -c '%a %u %g %s' {saved}")), "600 4242 4243 5242883");
    a.gives(&format!("getxattr {saved} user.kinfs.path"), &format!("/{}/f", t.name));
    a.gives(&format!("open s {saved} r; pread s 2M 4"), "lost");
    a.gives("pread s 5M 9", "end");
    t.sh(1, &format!("cmp -n 2M f {saved}"));
}

fn files_that_were_closed_while_cut_off_are_saved_and_replace_nothing(t: &Test) {
    let relay = Relay::start();
    let source = format!("{}:/", relay.address);
    let point = t.mount_source(2, &source, &format!("credential={CREDENTIAL}"));
    let (a, b) = (t.probe(1), t.probe_in(2, &format!("{point}/{}", t.name)));
    b.run("mkdir d; put d/result old; open d d r; fsync d; put d/first x");
    relay.hold_requests();
    b.run("put d/new new; rename d/new d/result; put d/other other");
    // Clean pages are no place to keep the only copy.
    t.on(2, "echo 1 >/proc/sys/vm/drop_caches");
    a.gives("cat d/result", "old");
    b.start("mkdir d/late");
    b.waits();
    relay.lose_replies();
    b.finish();
    b.fails("syncfs d", "EIO");
    a.gives(&format!("cat {}", saved(t, "d/result")), "new");
    a.gives(&format!("cat {}", saved(t, "d/other")), "other");
    a.gives("absent d/other; cat d/result", "old");
}

fn a_file_whose_writes_were_lost_is_not_renamed_over_a_good_one(t: &Test) {
    let (a, b) = t.probes();
    b.run("put good old; mkdir d; open f d/new w create; pwrite f 64K new");
    lose(t, &a, "d/new");
    b.fails("close f", "EIO");
    t.evict(2);
    b.fails("rename good d/new EXCHANGE", "EIO");
    b.fails("rename d e", "EIO");
    a.gives("cat good", "old");
    b.run("open f other w create; pwrite f 64K new");
    lose(t, &a, "other");
    b.fails("rename other good", "EIO");
    b.run("rename other broken; rename d e");
}

fn close_on_exec_does_not_swallow_a_loss(t: &Test) {
    let (a, b) = t.probes();
    b.run("open f f w create; open g f w; pwrite f 64K lost");
    lose(t, &a, "f");
    b.run("dupclose f; dupclose g");
    b.fails("write f x", "EIO");
    b.fails("close g", "EIO");
    b.run("open later f w; close later");
    b.fails("open later f r; fsync later", "EIO");
    b.fails("fsync f", "EIO");
    b.run("fsync f; close f");
}

fn a_squashed_host_saves_where_it_may_write(t: &Test) {
    let credential = t.enroll(2, "\"$KINFS_DIR\" squashed --root-squash");
    let source = format!("{}:/{}", servers(), t.name);
    let point = t.mount_source(2, &source, &format!("credential={credential}"));
    let (a, b) = (t.probe(1), t.probe_in(2, &point));
    a.run("mkdir home; chmod home 777");
    b.run("open f home/f w create; write f lost");
    lose(t, &a, "home/f");
    b.fails("fsync f", "EIO");
    let look = "cat home/lost+found/* 2>/dev/null || true";
    t.until("the file is saved", || t.sh(1, look) == "lost");
}
