//! Pages come from other hosts' memory.

use crate::client::{ENCRYPTED, OFF, RDMA};
use crate::prelude::*;

/// This size takes several requests, and part of a page.
const ODD_SIZE: u64 = 2 * MIB + 12_345;

suite!(ALL:
    the_server_lists_holders_and_hears_what_they_sent,
    a_written_file_comes_from_its_writer_encrypted,
    a_written_file_comes_from_its_writer_in_the_clear,
    a_written_file_comes_from_its_writer_by_rdma,
    rdma_falls_back_to_a_holder_that_has_only_tcp,
    a_mount_that_encrypts_serves_peers_under_tls_and_reads_only_from_its_like,
    with_peers_off_a_mount_neither_asks_nor_serves,
    a_holder_sends_what_it_has_and_fetches_nothing,
    a_read_only_host_reads_from_peers_but_never_serves_them,
    a_crowd_reads_a_cold_file_from_the_server_about_once,
    idle_readers_give_their_slots_to_new_ones_and_occupy_no_thread,
);

/// This test comes first, while no holder of an earlier test is leaving the table.
fn the_server_lists_holders_and_hears_what_they_sent(t: &Test) {
    let ((a, b), before) = (t.probes(), t.server_counters());
    let holders = |count| t.server_counters()["holders"] == before["holders"] + count;
    a.run("fill f 1M 1");
    b.run("stat f size");
    t.until("the writer is listed", || holders(1));
    b.run("verify f 1M 1");
    t.until("the reader is listed too", || holders(2));
    t.until("the reader has reported", || {
        // A report goes along with another message.
        b.run("free .");
        let reported = t.server_counters().since(&before);
        (reported["peer_pages_asked"], reported["peer_pages_got"]) == (MIB / PAGE, MIB / PAGE)
    });
    a.run("overwrite f 1M 2");
    b.run("stat f size");
    t.until("only the writer of the new generation is listed", || holders(1));
    a.run("unlink f");
    t.until("nobody is listed", || holders(0));
}

/// How many connections a guest's kernel has been given to decrypt.
#[track_caller]
fn tls_connections(t: &Test, guest: u8) -> u64 {
    let table = t.on(guest, "echo \"$(</proc/net/tls_stat)\"");
    let count = table.lines().find_map(|line| line.strip_prefix("TlsRxSw"));
    count.and_then(|count| count.trim().parse().ok()).expect("a count")
}

#[derive(PartialEq)]
enum Route {
    Tls,
    Tcp,
    Rdma,
}

/// Guest 2 reads one file and maps another, and guest 1, which wrote them, sends every page.
fn hand_over(t: &Test, holder_options: &str, reader_options: &str, route: Route) {
    let (a, b) = (Client::new(t, 1, holder_options), Client::new(t, 2, reader_options));
    a.run(&format!("fill read {ODD_SIZE} 1; fill mapped {ODD_SIZE} 2"));
    let (encrypted, pages) = (tls_connections(t, 2), 2 * ODD_SIZE.div_ceil(PAGE));
    let server = t.server_cost(|| {
        let read = format!("verify read {ODD_SIZE} 1; verify mapped {ODD_SIZE} 2 mapped");
        let cost = b.reads_from_peers(&read, pages * PAGE);
        let fell_back = reader_options == RDMA && route != Route::Rdma;
        assert_eq!((cost["peer_connections"], cost["peer_rdma_fallbacks"]), (1, fell_back.into()));
        assert_eq!(cost["peer_pages_rdma"], if route == Route::Rdma { pages } else { 0 });
    });
    assert!(server["bytes_read"] == 0 && server["leads"] >= 2);
    assert_eq!(tls_connections(t, 2) - encrypted, u64::from(route == Route::Tls), "under TLS");
    let holder = a.counters();
    assert_eq!((holder["peer_pages_served"], holder["peer_refusals"]), (pages, 0));
}

fn a_written_file_comes_from_its_writer_encrypted(t: &Test) {
    hand_over(t, "", "", Route::Tls);
}

fn a_written_file_comes_from_its_writer_in_the_clear(t: &Test) {
    hand_over(t, CLEAR, CLEAR, Route::Tcp);
}

fn a_written_file_comes_from_its_writer_by_rdma(t: &Test) {
    hand_over(t, RDMA, RDMA, Route::Rdma);
}

fn rdma_falls_back_to_a_holder_that_has_only_tcp(t: &Test) {
    hand_over(t, CLEAR, RDMA, Route::Tcp);
}

fn a_mount_that_encrypts_serves_peers_under_tls_and_reads_only_from_its_like(t: &Test) {
    let (strict, lax) = (Client::new(t, 1, ENCRYPTED), Client::new(t, 2, RDMA));
    let encrypted = tls_connections(t, 2);
    strict.run("fill f 256K 1");
    let cost = lax.reads_from_peers("verify f 256K 1", 256 << 10);
    assert_eq!((cost["peer_pages_rdma"], cost["peer_rdma_fallbacks"]), (0, 1));
    assert_eq!(tls_connections(t, 2) - encrypted, 1);
    lax.run("fill g 256K 1");
    strict.asks_no_peer("verify g 256K 1", 256 << 10);
}

fn with_peers_off_a_mount_neither_asks_nor_serves(t: &Test) {
    let (off, on) = (Client::new(t, 1, OFF), Client::new(t, 2, CLEAR));
    let server = t.server_cost(|| {
        for (name, holder, reader) in [("f", &off, &on), ("g", &on, &off)] {
            holder.run(&format!("fill {name} 1M 1"));
            reader.asks_no_peer(&format!("verify {name} 1M 1"), MIB);
        }
    });
    assert_eq!((server["bytes_read"], server["leads"]), (2 * MIB, 0));
    assert_eq!(off.counters()["peer_pages_served"], 0);
}

fn a_holder_sends_what_it_has_and_fetches_nothing(t: &Test) {
    let a = Client::new(t, 1, RDMA);
    for (name, options) in [("tcp", CLEAR), ("rdma", RDMA)] {
        let b = Client::new(t, 2, options);
        a.run(&format!("fill {name} 3M 1"));
        b.run(&format!("stat {name} size"));
        // At the edges of the largest folios, and not of requests.
        a.run(&format!("open f {name} r; forget f 1280K 1M; close f"));
        let server = t.server_cost(|| b.run(&format!("verify {name} 3M 1")));
        let reader = b.counters();
        assert_eq!((server["bytes_read"], reader["bytes_read"]), (MIB, MIB));
        assert_eq!(PAGE * reader["peer_pages_asked"], 3 * MIB);
        assert_eq!(PAGE * reader["peer_pages_got"], 2 * MIB);
        assert_eq!(PAGE * reader["peer_pages_rdma"], if options == RDMA { 2 * MIB } else { 0 });
        assert_eq!(reader["peer_failures"], 0);
    }
    let holder = a.counters();
    assert_eq!((PAGE * holder["peer_pages_served"], holder.fetched()), (4 * MIB, 0));
}

fn a_read_only_host_reads_from_peers_but_never_serves_them(t: &Test) {
    let rights = format!("\"$KINFS_DIR\" onlooker --subtree /{} --read-only", t.name);
    let options = format!("credential={}{CLEAR}", t.enroll(1, &rights));
    let onlooker = Client::at(t, 1, t.mount_source(1, "server:/", &options));
    let (writer, b) = (Client::new(t, 2, OFF), Client::new(t, 2, CLEAR));

    writer.run("fill f 1M 1");
    onlooker.asks_no_peer("verify f 1M 1", MIB);
    b.asks_no_peer("verify f 1M 1", MIB);
    assert_eq!(onlooker.counters()["peer_pages_served"], 0);

    // The other way round, having read the file is enough.
    writer.run("fill g 1M 2");
    b.asks_no_peer("verify g 1M 2", MIB);
    onlooker.reads_from_peers("verify g 1M 2", MIB);
}

fn a_crowd_reads_a_cold_file_from_the_server_about_once(t: &Test) {
    const SIZE: u64 = 24 * MIB;
    Client::new(t, 1, OFF).run(&format!("fill f {SIZE} 1"));
    let crowd = [1, 2, 3, 4].map(|guest| Client::main(t, guest));
    let before = crowd.each_ref().map(Client::counters);
    let server = t.server_cost(|| {
        crowd.iter().for_each(|reader| reader.start(&format!("verify f {SIZE} 1")));
        crowd.iter().for_each(|reader| drop(reader.finish()));
    });
    for (reader, before) in crowd.iter().zip(&before) {
        assert!(reader.counters().since(before).fetched() >= SIZE);
    }
    let sent = server["bytes_read"];
    assert!((SIZE..=SIZE * 3 / 2).contains(&sent), "the I/O server sent {sent} for {SIZE} bytes");
}

fn idle_readers_give_their_slots_to_new_ones_and_occupy_no_thread(t: &Test) {
    t.allow(std::time::Duration::from_secs(240));
    let holder = Client::new(t, 1, ENCRYPTED);
    let mut readers = Vec::new();
    for file in 0..kinfs_proto::limits::MAX_PEERS + 2 {
        let reader = Client::new(t, 2, ENCRYPTED);
        holder.run(&format!("fill f{file} 256K 1"));
        reader.reads_from_peers(&format!("verify f{file} 256K 1"), 256 << 10);
        readers.push(reader);
    }
    // Rust's symbols have the length of each module's name before it.
    let stacks = "cat /proc/[0-9]*/stack 2>/dev/null; true";
    for guest in [1, 2] {
        t.until("no thread is in the code for peers", || {
            let stacks = t.on(guest, stacks);
            assert!(stacks.contains("worker_thread"), "the stacks cannot be read");
            !stacks.contains("5peers")
        });
    }
}
