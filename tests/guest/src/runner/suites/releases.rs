//! What each release has stored opens whole. `tests/fixtures` has a sample of each.

use crate::prelude::*;
use std::{env, fs};

suite!(ALL:
    the_store_and_the_credentials_of_each_release_open_whole,
    the_backup_of_each_release_restores_whole,
);

/// `unpack` is a command that makes the cluster `$DIR` from the sample in the working directory.
fn opens_whole(t: &Test, unpack: &str) {
    let fixtures = env::var("KINFS_ROOT").expect("the checkout") + "/tests/fixtures";
    let samples = fs::read_dir(&fixtures).unwrap().map(|entry| entry.unwrap().path());
    let samples = Vec::from_iter(samples.filter(|path| path.is_dir()));
    assert!(!samples.is_empty());
    for sample in samples {
        let dir = t.scratch().join(sample.file_name().unwrap()).display().to_string();
        let sample = sample.display();
        t.host(&format!("cd {sample}; DIR={dir}; {unpack}; kinfs check {dir}"));
        let source = t.serve(&dir, "--lease 1") + ":/";
        let point = t.mount_source(1, &source, &format!("credential={sample}/credential,ro"));
        t.on(1, &format!("cd {point}; {fixtures}/describe | diff {sample}/description -"));
        let revoked = format!("mount -t kinfs {source} /mnt -o credential={sample}/revoked");
        t.refused(1, &revoked, "revoked;");
        let point = t.join(2, &dir, source.trim_end_matches(":/"));
        t.on(2, &format!("cd {point}; echo more | tee -a small large >new; rm -r a; sync -f ."));
    }
}

fn the_store_and_the_credentials_of_each_release_open_whole(t: &Test) {
    opens_whole(t, "mkdir $DIR; tar -C $DIR --no-same-owner -xf store.tar.xz");
}

fn the_backup_of_each_release_restores_whole(t: &Test) {
    opens_whole(t, "xz -dc backup.xz | kinfs restore --quiet - $DIR");
}
