//! Pages are kept for as long as the generation stands.

use crate::{plan::suite, test::Test};

suite!(ALL:
    a_file_is_fetched_once,
    the_writer_keeps_its_own_pages,
    pages_outlive_a_change_of_attributes,
    pages_go_when_only_the_contents_change,
    a_new_file_under_an_old_name_gets_no_old_pages,
);

fn a_file_is_fetched_once(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill f 1M 1");
    assert_eq!(t.cost(2, || b.run("verify f 1M 1")).fetched(), 1 << 20);
    assert!(!t.cost(2, || b.run("verify f 1M 1")).asked_for_data());
}

fn the_writer_keeps_its_own_pages(t: &Test) {
    let (a, b) = t.probes();
    let cost = t.cost(1, || {
        a.run("fill f 1M 1; verify f 1M 1");
        b.run("verify f 1M 1");
        a.run("verify f 1M 1; append f x; open f f r; pread f 512K 1");
    });
    assert_eq!(cost.fetched(), 0);
}

fn pages_outlive_a_change_of_attributes(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill f 1M 1");
    b.run("verify f 1M 1");
    a.run("chmod f 600; utimes f 5 0; link f g; rename f h");
    assert_eq!(t.cost(2, || b.run("verify g 1M 1; verify h 1M 1")).fetched(), 0);
}

fn pages_go_when_only_the_contents_change(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f before; utimes f 5 0");
    b.gives("cat f", "before");
    a.run("open f f w; write f after_; close f; utimes f 5 0");
    b.gives("cat f", "after_");
    b.run("open f f w; write f again_; close f; utimes f 5 0");
    a.gives("cat f", "again_");
}

fn a_new_file_under_an_old_name_gets_no_old_pages(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f one; utimes f 5 0");
    let old = b.run("cat f; stat f ino");
    a.run("unlink f; put f two; utimes f 5 0");
    b.gives("cat f", "two");
    assert_ne!(b.run("stat f ino"), old);
}
