//! Everyday programs, started on one host and finished on the other.

use crate::prelude::*;

const TREE: &str = "/usr/include/linux/netfilter";

suite!(ALL:
    a_tree_is_copied_with_its_attributes_and_removed,
    git_commits_on_one_host_and_clones_on_the_other,
    a_program_built_on_one_host_runs_on_the_other,
    a_large_file_arrives_whole,
    many_threads_write_and_read_at_once,
);

fn a_tree_is_copied_with_its_attributes_and_removed(t: &Test) {
    let describe = r"find . -type f -printf '%p %m %s %T@\n' | sort | md5sum
        find . -type f -print0 | sort -z | xargs -0 md5sum | md5sum";
    t.sh(1, &format!("cp -a {TREE} tree"));
    let original = t.on(2, &format!("cd {TREE}; {describe}"));
    assert_eq!(t.sh(2, &format!("cd tree; {describe}")), original);
    t.sh(2, "rm -r tree");
    assert_eq!(t.sh(1, "ls -A"), "");
}

fn git_commits_on_one_host_and_clones_on_the_other(t: &Test) {
    t.allow(Duration::from_secs(120));
    let git = "/usr/bin/git -c user.name=test -c user.email=test@example.com";
    t.sh(1, &format!("cp -r {TREE}/ipset tree; cd tree; {git} init -qb main; {git} add ."));
    t.sh(1, &format!("cd tree; {git} commit -qm first"));
    t.sh(2, &format!("{git} clone -q tree clone; cd clone; {git} fsck"));
    assert_eq!(t.sh(2, &format!("cd clone; {git} status -s; {git} log --format=%s")), "first");
}

fn a_program_built_on_one_host_runs_on_the_other(t: &Test) {
    t.allow(Duration::from_secs(120));
    for word in ["built", "rebuilt"] {
        let source = format!("int puts(const char *); int main(void) {{ puts(\"{word}\"); }}");
        t.sh(1, &format!("echo '{source}' >hello.c; cc -o hello hello.c"));
        assert_eq!(t.sh(2, "./hello"), word);
    }
}

fn a_large_file_arrives_whole(t: &Test) {
    let ((a, b), size) = (t.probes(), 24 * t.scale);
    a.run(&format!("fill f {size}M 1"));
    b.run(&format!("verify f {size}M 1; unlink f"));
}

fn many_threads_write_and_read_at_once(t: &Test) {
    let (a, b) = t.probes();
    a.run("parallel 16 mkdir d{}; fill d{}/new 300K {}; rename d{}/new d{}/f");
    b.run("parallel 16 verify d{}/f 300K {}; unlink d{}/f; rmdir d{}");
    a.gives("ls .", "");
}
