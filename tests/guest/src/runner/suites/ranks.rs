//! Several metadata servers, with subtrees pinned to them.

use super::faults::{a_busy_mount_carries_on, open_files_and_locks_carry_on};
use crate::prelude::*;
use crate::test::{self};
use kinfs_proto::limits::SLOTS;

suite!(ALL:
    clients_see_one_tree_and_each_rank_has_its_own_requests,
    a_rename_or_link_across_ranks_is_exdev_and_mv_copies,
    what_cannot_be_pinned_is_explained,
    open_files_locks_and_unsynced_writes_go_along,
    a_wait_for_a_lock_goes_along,
    a_busy_mount_loses_and_repeats_nothing_while_its_subtree_moves,
    a_host_that_was_cut_off_finds_where_a_subtree_has_gone,
    a_subtree_arrives_whole_when_either_server_is_killed,
    one_rank_serves_while_another_is_down,
    a_subtree_can_be_mounted_and_has_handles,
    a_credential_is_confined_at_every_rank,
    all_ranks_are_checked_and_go_into_one_backup,
);

fn pin(t: &Test, path: &str, rank: u8) {
    t.sh(1, &format!("kinfs pin {path} {rank}"));
}

fn rank_of(t: &Test, guest: u8, path: &str) -> String {
    t.sh(guest, &format!("kinfs pin --json {path}"))
}

fn requests(t: &Test, rank: u8) -> u64 {
    t.rank_counters(rank)["requests"]
}

fn clients_see_one_tree_and_each_rank_has_its_own_requests(t: &Test) {
    let (a, b) = t.probes();
    a.run("mkdirs up/one/deep; mkdir two; put up/one/deep/f small; fill up/one/large 1M 1");
    b.gives("cat up/one/deep/f", "small");
    let tree = || t.sh(2, "find . -printf '%p %i %n %m %s %T@\\n' | sort");
    let before = tree();
    pin(t, "up/one", 1);
    pin(t, "two", 2);
    assert_eq!(tree(), before);
    t.evict(2);
    assert_eq!(tree(), before);
    let ranks = ["up", "up/one/deep/f", "two"].map(|path| rank_of(t, 2, path));
    assert_eq!(ranks, [0, 1, 2].map(|rank| format!("{{\"rank\":{rank}}}")));

    let before = [0, 1].map(|rank| requests(t, rank));
    for round in 0..30 {
        a.run(&format!("put up/one/deep/f {round}; mkdir up/one/{round}"));
        b.gives(&format!("ls up/one/{round}; cat up/one/deep/f"), &round.to_string());
    }
    let [root, own] = [0, 1].map(|rank| requests(t, rank) - before[usize::from(rank)]);
    assert!(own >= 90 && root < own / 5, "{root} requests to rank 0 and {own} to rank 1");
    b.run("verify up/one/large 1M 1; cd up/one/deep");
    a.run("rename up moved");
    b.gives("ls ../..", "one");
    b.gives("ls ../../..", "moved two");
}

fn a_rename_or_link_across_ranks_is_exdev_and_mv_copies(t: &Test) {
    let a = t.probe(1);
    a.run("mkdir one; mkdir two; mkdir empty; put f root; put one/f one");
    pin(t, "one", 1);
    pin(t, "two", 2);
    for call in
        ["rename f one/g", "rename one/f g", "rename one/f two/g", "link f one/g", "link one/f g"]
    {
        a.fails(call, "EXDEV");
    }
    for call in ["rmdir two", "rename two other", "rename empty two"] {
        a.fails(call, "EBUSY");
    }
    t.sh(1, "mv one/f two/f; mv f one/f");
    assert_eq!(t.sh(2, "cat one/f two/f"), "rootone");
    pin(t, "two", 0);
    a.run("rename two/f f; rmdir two");
}

fn what_cannot_be_pinned_is_explained(t: &Test) {
    t.probe(1).run("mkdirs a/b/c; mkdir linked; put f x; link f linked/f");
    pin(t, "a/b", 1);
    t.refused(1, "kinfs pin a 2", "cannot be nested");
    t.refused(1, "kinfs pin a/b/c 2", "cannot be nested");
    t.refused(1, "kinfs pin linked 1", "hard link outside");
    t.refused(1, "kinfs pin linked 9", "no server has rank 9");
    t.refused(1, "kinfs pin f 1", "only a directory");
    t.refused(1, "chmod 777 linked; setpriv --reuid 1 kinfs pin linked 1", "only root");
}

fn open_files_locks_and_unsynced_writes_go_along(t: &Test) {
    open_files_and_locks_carry_on(t, || [1, 2].into_iter().for_each(|rank| pin(t, ".", rank)));
}

fn a_wait_for_a_lock_goes_along(t: &Test) {
    let (a, b) = t.probes();
    a.run("open f f rw create; lock posix f exclusive");
    b.start("open f f rw; lock posix f exclusive");
    b.waits();
    pin(t, ".", 1);
    b.waits();
    a.run("close f");
    b.finish();
}

fn a_busy_mount_loses_and_repeats_nothing_while_its_subtree_moves(t: &Test) {
    let wander = || {
        [1, 2, 0, 1].into_iter().for_each(|rank| pin(t, ".", rank));
        t.strike("kill", "mds 1");
    };
    a_busy_mount_carries_on(t, 400, wander, || t.mend("mds 1"));
}

fn a_host_that_was_cut_off_finds_where_a_subtree_has_gone(t: &Test) {
    let (a, b) = t.probes();
    a.run("mkdir d; put d/f old; put d/gone x");
    pin(t, "d", 1);
    b.gives("cd d; stat gone size; open f f r; pread f 0 9", "old");
    t.cut(2);
    pin(t, "d", 2);
    a.run("put d/f newer; unlink d/gone");
    t.heal(2);
    b.gives("absent gone; pread f 0 9", "newer");
    b.run("put f newest");
    a.gives("cat d/f", "newest");
}

fn a_subtree_arrives_whole_when_either_server_is_killed(t: &Test) {
    let (a, b) = t.probes();
    a.run("mkdir d");
    a.run("repeat 300 put d/{} {}");
    for (victim, rank) in [("mds 0", 1), ("mds 1", 0), ("mds 1", 1), ("mds 0", 0)] {
        // The server stays paused with the subtree offered to it, or about to be.
        let receiver = format!("mds {rank}");
        t.strike("pause", &receiver);
        a.start(&format!("setxattr d kinfs.rank {rank}"));
        a.waits();
        t.host(&format!("fault start {receiver}; fault kill {victim}; fault start {victim}"));
        a.finish();
        assert_eq!(rank_of(t, 2, "d/7"), format!("{{\"rank\":{rank}}}"));
        b.gives("count d", "300");
        b.gives("cat d/299", "299");
    }
}

fn one_rank_serves_while_another_is_down(t: &Test) {
    let (a, b) = t.probes();
    a.run("mkdir one; mkdir two");
    pin(t, "one", 1);
    pin(t, "two", 2);
    a.run("open f one/f w create; pwrite f 64K late; fsync f");
    let (holder, files) = (t.probe(1), SLOTS + 44);
    holder.run(&format!("repeat {files} open {{}} one/{{}} w create; lock flock {{}} shared"));
    t.strike("kill", "mds 1");
    a.start("close f; mkdir one/d; open d one r; fsync d");
    t.until("the guest misses it", || t.on(1, "dmesg | tail -n 1").contains("does not answer"));
    // The process's unlocks must leave slots for the other ranks.
    holder.kill();
    let other = t.probe(1);
    other.run("open l two/l w create; lock flock l exclusive");
    other.run(
        "open f two/f w create; pwrite f 64K two; fsync f; pwrite f 64K TWO; put f root; free .",
    );
    b.gives("open f two/f r; pread f 64K 9", "TWO");
    b.gives("cat f", "root");
    a.waits();
    t.mend("mds 1");
    a.finish();
    b.gives("ls one/d; open f one/f r; pread f 64K 9", "late");
    b.run(&format!("repeat {files} open l one/{{}} r; lock flock l exclusive; close l"));
}

fn a_subtree_can_be_mounted_and_has_handles(t: &Test) {
    let a = t.probe(1);
    a.run("mkdirs d/inner; put d/inner/old before");
    pin(t, "d", 1);
    a.run("put d/inner/new after");
    let source = format!("{}:/{}/d/inner", test::servers(), t.name);
    let inner = t.probe_in(2, &t.mount_source(2, &source, &format!("credential={CREDENTIAL}")));
    inner.gives("cat new", "after");
    for rank in [1, 0, 2] {
        pin(t, "d", rank);
        let fresh = t.probe_without_peers(2);
        for (name, text) in [("old", "before"), ("new", "after")] {
            let handle = a.run(&format!("handle d/inner/{name}"));
            fresh.gives(&format!("open_handle f {handle}; pread f 0 9"), text);
        }
        inner.run(&format!("put made {rank}"));
        a.gives("cat d/inner/made", &rank.to_string());
    }
}

fn a_credential_is_confined_at_every_rank(t: &Test) {
    let a = t.probe(1);
    a.run("mkdirs home/own; mkdirs other/secret; put home/own/f mine; put other/secret/f theirs");
    pin(t, "home/own", 1);
    pin(t, "other/secret", 1);
    let credential = t.enroll(2, &format!("\"$KINFS_DIR\" {0} --subtree /{0}/home", t.name));
    let b = t.probe_in(2, &t.mount_source(2, "server:/", &format!("credential={credential}")));
    b.gives("cat own/f", "mine");
    let open = format!("open_handle f {}; pread f 0 9", a.run("handle other/secret/f"));
    b.fails(&open, "ESTALE");
    b.fails("setxattr own kinfs.rank 2", "EPERM");
    a.run("rename other home/other");
    b.gives(&open, "theirs");
}

fn all_ranks_are_checked_and_go_into_one_backup(t: &Test) {
    let a = t.probe(1);
    a.run("mkdir one; mkdir two; fill one/old 1M 1");
    pin(t, "one", 1);
    pin(t, "two", 2);
    a.run("fill two/large 5M 2; put one/small x; open u one/open w create; unlink one/open");
    a.run("write u kept; open d . r; syncfs d");
    let (backup, restored) = (t.scratch().join("backup"), t.scratch().join("restored"));
    let (backup, restored) = (backup.display(), restored.display().to_string());
    t.kill_server();
    t.host(&format!(r#"kinfs check "$KINFS_DIR"; kinfs backup "$KINFS_DIR" {backup}"#));
    t.host(&format!("kinfs restore {backup} {restored}; kinfs check {restored}"));
    let source = format!("{}:/{}", t.serve(&restored, ""), t.name);
    let b = t.probe_in(2, &t.mount_source(2, &source, &format!("credential={CREDENTIAL}")));
    b.gives("verify one/old 1M 1; verify two/large 5M 2; cat one/small", "x");
    b.gives("rename two/large one/large; rmdir two; ls one", "large old small");
}
