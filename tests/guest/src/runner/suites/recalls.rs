//! A recall does not wait behind the writeback of other files.

use std::time::Duration;

use crate::{plan::suite, test::Test};

suite!(ALL:
    a_recall_is_served_while_a_large_file_is_written_back,
    a_recall_is_served_before_the_grants_of_many_closed_files,
);

fn a_recall_is_served_while_a_large_file_is_written_back(t: &Test) {
    t.allow(Duration::from_secs(120));
    let (b, size) = (t.probe(2), 64 << 20);
    let holder = t.probe(2);
    holder.run("open w wanted w create");
    b.run(&format!("open z /dev/zero rw; map z {size} PRIVATE; open l large w create"));
    b.run(&format!("writeout z l {size}"));
    let (reader, before) = (t.probe(1), t.server_counters());
    reader.run("open w wanted r");
    holder.run("pwrite w 64K last");
    b.signal("KILL");
    reader.gives("pread w 64K 4", "last");
    assert!(t.server_counters().since(&before)["bytes_written"] < size, "all of it came first");
    b.exits();
    reader.run("unlink large");
}

fn a_recall_is_served_before_the_grants_of_many_closed_files(t: &Test) {
    t.allow(Duration::from_secs(120));
    let (b, files) = (t.probe(2), 900);
    let (holder, reader) = (t.probe(2), t.probe(1));
    holder.run("open w wanted w create");
    reader.run("open w wanted r");
    b.run(&format!("repeat {files} open {{}} {{}} w create; pwrite {{}} 64K x"));
    holder.run("pwrite w 64K last");
    let before = t.server_counters();
    b.kill();
    reader.gives("pread w 64K 4", "last");
    assert!(t.server_counters().since(&before)["data_writes"] < files, "all of them came first");
    t.sh(2, "sync -f .");
}
