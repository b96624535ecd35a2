//! The server's table of who caches what is bounded.

use crate::prelude::*;
use crate::suite::FEW_HOLDS;

suite!(EVICTION: evicted_inodes_are_given_back_in_batches);

fn evicted_inodes_are_given_back_in_batches(t: &Test) {
    const FILES: u64 = 100;
    let (a, b) = t.probes();
    a.run(&format!("repeat {FILES} mkdir d{{}}"));
    b.run(&format!("repeat {FILES} stat d{{}} mode"));
    let (server, cached) = (t.server_counters(), t.counters(2)["cached_inodes"]);

    t.evict(2);
    t.until("they leave the cache", || t.counters(2)["cached_inodes"] + FILES <= cached);
    t.until("the holds end", || t.server_counters()["holds"] + FILES <= server["holds"]);
    let messages = t.server_counters().since(&server)["messages_in"];
    assert!(messages < FILES / 4, "giving back took {messages} messages");

    let cost = t.cost(2, || a.run(&format!("repeat {FILES} chmod d{{}} 700")));
    assert_eq!(cost["invalidations"], 0, "guest 2 should no longer be told");
    b.gives("stat d0 mode", "700");
}

suite!(LIMIT: clients_give_back_when_the_server_asks);

fn clients_give_back_when_the_server_asks(t: &Test) {
    let ((a, b), files) = (t.probes(), FEW_HOLDS);
    a.run("put open kept");
    b.run("open open open r");
    a.run(&format!("repeat {files} mkdir d{{}}"));
    b.run(&format!("repeat {files} stat d{{}} mode"));
    t.until("the table is within its limit", || t.server_counters()["holds"] <= FEW_HOLDS);

    // Nothing that was given back may still be trusted, and nothing in use may have been.
    a.run(&format!("repeat {files} rename d{{}} e{{}}"));
    b.run(&format!("repeat {files} absent d{{}}; stat e{{}} mode"));
    a.run("unlink open");
    b.gives("pread open 0 9", "kept");
}
