//! The rest of a path is asked for in one request.

use crate::prelude::*;

const TREE: &str = "mkdirs a/b/c/d/e; put a/b/c/d/e/f leaf";

/// The requests that `line` costs in guest 2, and how many of them are walks.
#[track_caller]
fn asked(t: &Test, b: &Probe, line: &str, expected: &str) -> (u64, u64) {
    let cost = t.cost(2, || b.gives(line, expected));
    (cost["requests"], cost["walks"])
}

suite!(ALL:
    a_cold_path_among_hundreds_of_siblings_takes_one_request,
    a_walk_starts_wherever_the_path_does,
    a_walk_ends_at_an_absent_name_and_before_dot_dot,
    a_walk_leaves_a_symlink_to_the_client,
    a_path_outside_the_mount_is_never_sent,
    looking_ahead_uses_up_none_of_the_limit_on_symlinks,
);

fn a_cold_path_among_hundreds_of_siblings_takes_one_request(t: &Test) {
    let deep = "a/b/c/d/e/f/g/h/i/j/k";
    let siblings = "repeat 300 symlink x a/{}; symlink x a/b/{}; symlink x a/b/c/{}";
    let b = t.cold_after(&[&format!("mkdirs {deep}; put {deep}/f leaf"), siblings]);
    let stat = format!("stat {deep}/f size");
    let cost = t.cost(2, || assert_eq!(t.server_cost(|| b.gives(&stat, "4"))["walks"], 1));
    assert_eq!((cost["requests"], cost["walks"]), (1, 1));
    assert!(cost["prefetched"] <= 12, "siblings were sent");
    assert_eq!(asked(t, &b, "stat a/b/c/d mode", "755"), (0, 0), "each step is cached");

    t.probe(1).run("rename a/b/c/d a/b/c/moved");
    b.fails(&stat, "ENOENT");
}

fn a_walk_starts_wherever_the_path_does(t: &Test) {
    let b = t.cold_after(&["repeat 4 mkdirs {}/a/b/c; put {}/a/b/c/f leaf"]);
    b.run("open top . r; stat 1 mode; stat 2 mode");
    for line in [
        "statat top ./0//a/./b/c/f size",
        "stat 1/a/b/c/f size",
        // From here on the working directory is no help.
        "cd /tmp; statat top 2/a/b/c/f size",
        &format!("stat {}/3/a/b/c/f size", t.dir()),
    ] {
        let cost = t.cost(2, || b.gives(line, "4"));
        assert_eq!((cost["requests"] - cost["prefetches"], cost["walks"]), (1, 1));
    }
}

fn a_walk_ends_at_an_absent_name_and_before_dot_dot(t: &Test) {
    let b = t.cold_after(&[TREE, "mkdirs x/y"]);
    assert_eq!(asked(t, &b, "absent x/y/none/p/q; absent x/y/none", ""), (1, 1));
    assert_eq!(asked(t, &b, "stat a/b/../b/c/d/e/f size", "4"), (2, 2));
    t.probe(1).run("mkdirs x/y/none/p/q");
    b.gives("stat x/y/none/p/q type", "Directory");
}

fn a_walk_leaves_a_symlink_to_the_client(t: &Test) {
    let b = t.cold_after(&[TREE, "mkdirs x/y; symlink ../../a/b x/y/link; put x/y/file x"]);
    b.gives("cat x/y/link/c/d/e/f", "leaf");
    assert_eq!(asked(t, &b, "stat x/y/link type", "Symlink"), (0, 0));
    b.fails("stat x/y/file/p/q size", "ENOTDIR");
}

/// Each path has an `a` in `/tmp` that could be taken for the one in the mount.
fn a_path_outside_the_mount_is_never_sent(t: &Test) {
    let b = t.cold_after(&["repeat 2 mkdirs {}/a/b/c; put {}/a/b/c/f leaf"]);
    let (outside, dir) = (format!("/tmp/{}/a/private", t.name), t.dir());
    b.run(&format!("mkdirs {outside}; stat 0 mode; stat 1 mode"));
    b.run(&format!("symlink {dir}/0/a/b/c/f {outside}/file; symlink {dir}/1 {outside}/tree"));
    assert_eq!(asked(t, &b, &format!("cat {outside}/file"), "leaf").1, 0);
    // A walk that began with `private` would leave a second one to do.
    let cost = t.cost(2, || b.gives(&format!("stat {outside}/tree/a/b/c/f size"), "4"));
    assert_eq!((cost["requests"] - cost["prefetches"], cost["walks"]), (1, 1));
}

fn looking_ahead_uses_up_none_of_the_limit_on_symlinks(t: &Test) {
    let b = t.cold_after(&[TREE, "symlink a/b link; symlink c/d a/b/last"]);
    let chain = format!("/tmp/{}", t.name);
    // The limit is 40, and the kernel counts them twice if it has to start again outside RCU.
    let links = (1..15).map(|n| format!("; symlink {} {chain}/{n}", n - 1)).collect::<String>();
    b.run(&format!("mkdir {chain}; symlink {} {chain}/0{links}", t.dir()));
    // `link` and `last` are cold, so the path before each is resolved once more.
    b.gives(&format!("cat {chain}/14/link/c/../last/e/f"), "leaf");
}
