//! A recall does not wait behind the writeback of other files.

use crate::prelude::*;

suite!(ALL:
    a_recall_is_served_while_a_large_file_is_written_back,
    a_recall_is_served_before_the_grants_of_many_closed_files,
);

/// Has `writer` exit while guest 2 holds a dirty file, which guest 1 then wants.
fn recall_as_it_exits(t: &Test, writer: Probe<'_>) {
    let (reader, holder) = (t.probe(1), t.probe(2));
    holder.run("open w wanted w create; pwrite w 64K last");
    writer.kill();
    reader.gives("stat wanted size", "65540");
}

fn a_recall_is_served_while_a_large_file_is_written_back(t: &Test) {
    t.allow(Duration::from_secs(120));
    let (writer, size, before) = (t.probe(2), 64 << 20, t.server_counters());
    writer.run(&format!("open z /dev/zero rw; map z {size} PRIVATE; open l large w create"));
    writer.run(&format!("writeout z l {size}"));
    recall_as_it_exits(t, writer);
    assert!(t.server_counters().since(&before)["bytes_written"] < size, "all of it came first");
    t.sh(2, "rm large");
}

fn a_recall_is_served_before_the_grants_of_many_closed_files(t: &Test) {
    t.allow(Duration::from_secs(120));
    let (writer, files, before) = (t.probe(2), 900, t.server_counters());
    writer.run(&format!("repeat {files} open {{}} {{}} w create; pwrite {{}} 64K x"));
    recall_as_it_exits(t, writer);
    assert!(t.server_counters().since(&before)["data_writes"] < files, "all of them came first");
    t.sh(2, "sync -f .");
}
