//! Once a change has returned in guest 1, guest 2 never sees the old state, however hard it looks.

use crate::prelude::*;

/// `subject` is how the change is made and how it is looked for: see the probe's `race` module.
fn race(t: &Test, subject: &str) {
    // A moved directory's dentry follows it in a thread, which only now and then meets a walk.
    let rounds = if subject.starts_with("rename-directory") { 200 } else { 15 };
    let ((a, b), rounds) = (t.probes(), rounds * t.scale);
    a.run(&format!("prepare {subject} {rounds}"));
    let address = b.run("listen client2");
    b.start(&format!("watch {subject} {rounds}"));
    a.start(&format!("change {subject} {rounds} {address}"));
    // Either fails when the other does, so both answers belong in the transcript.
    let answers = [b.answer(), a.answer()];
    assert!(answers.iter().all(Result::is_ok), "{answers:?}");
}

macro_rules! races {
    ($($name:ident => $subject:literal,)+) => {
        suite!(ALL: $($name),+);
        $(fn $name(t: &Test) {
            race(t, $subject)
        })+
    };
}

races! {
    stat_sees_an_append => "append/size",
    stat_sees_a_truncate => "truncate/size",
    stat_sees_new_times => "utimes/mtime",
    stat_sees_a_chmod => "chmod/mode",
    stat_sees_a_new_link => "link/links",
    seek_to_the_end_sees_an_append => "append/end",
    open_sees_new_contents => "rewrite/reopen",
    open_sees_a_replaced_file => "replace/reopen",
    an_open_file_sees_new_contents => "rewrite/read",
    read_sees_a_write_that_is_not_closed => "write/read",
    a_growing_file_never_shows_nuls => "append/text",
    a_shrinking_file_never_shows_nuls => "truncate/text",
    lookup_sees_a_create => "create/lookup",
    lookup_sees_a_mkdir => "mkdir/lookup",
    lookup_sees_an_unlink => "unlink/lookup",
    lookup_sees_the_new_name_of_a_rename => "rename/lookup",
    lookup_misses_the_old_name_of_a_rename => "rename/old-name",
    a_path_misses_a_renamed_directory => "rename-directory/old-path",
    readdir_sees_a_create => "create/readdir",
    readdir_sees_an_unlink => "unlink/readdir",
    readdir_sees_a_rename => "rename/readdir",
    a_load_sees_a_write => "write/load",
    a_load_sees_a_store => "store/load",
    a_read_sees_a_store => "store/read",
}
