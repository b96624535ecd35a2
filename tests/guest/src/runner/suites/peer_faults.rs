//! Whatever happens to a holder or to its file, a reader gets current pages and no error.

use crate::client::{ENCRYPTED, RDMA};
use crate::module::{restore, stop_helper, traces};
use crate::prelude::*;

/// The size of the files that [`fill_holder`] makes.
const SIZE: u64 = 256 << 10;
/// The number of files that [`fill_holder`] makes.
const FILES: u64 = 4;

/// `holder` writes the files `NAME0`, `NAME1`, ..., and `reader` learns that it has them.
#[track_caller]
fn fill_holder(holder: &Client, reader: &Client, name: &str) {
    holder.run(&format!("repeat {FILES} fill {name}{{}} {SIZE} {{}}"));
    reader.run(&format!("repeat {FILES} stat {name}{{}} size"));
}

/// The line that reads what [`fill_holder`] has made.
fn read_all(name: &str) -> String {
    format!("repeat {FILES} verify {name}{{}} {SIZE} {{}}")
}

/// Leaves `reader` with a connection to `holder`, over which a file has come.
#[track_caller]
fn connect(holder: &Client, reader: &Client, name: &str, options: &str) {
    holder.run(&format!("fill {name} 64K 1"));
    let cost = reader.reads_from_peers(&format!("verify {name} 64K 1"), 64 << 10);
    assert_eq!(cost["peer_pages_rdma"] > 0, options == RDMA);
}

/// Loses what guest 1 sends to guest 2 during `work`. Both still reach the server.
///
/// The debug kernel has no netem, so the packets go to a hardware address that nobody has.
#[track_caller]
fn withholding(t: &Test, work: impl FnOnce()) {
    let send_to = |address| format!("ip neighbour replace 192.168.77.2 lladdr {address} dev eth0");
    let repair = send_to(t.on(2, "echo $(</sys/class/net/eth0/address)"));
    let undo = repair.clone();
    t.defer(move |t| drop(t.on(1, &undo)));
    t.on(1, &send_to("52:54:00:00:00:00".into()));
    work();
    t.on(1, &repair);
}

/// Does `start`, and waits until `holder` has begun to answer what that asks of it.
#[track_caller]
fn await_peer_read(t: &Test, holder: &Client, start: impl FnOnce()) {
    let served = holder.counters()["peer_pages_served"];
    start();
    t.until("pages are on their way", || holder.counters()["peer_pages_served"] > served);
}

suite!(ALL:
    a_file_is_overwritten_truncated_and_removed_during_a_tcp_transfer,
    a_file_is_overwritten_truncated_and_removed_during_an_rdma_transfer,
    a_holder_unmounts_during_a_transfer,
    a_cut_off_holder_is_given_up_on_once,
    a_dead_helper_stops_only_new_connections_until_it_restarts,
    reads_outlive_the_rdma_device_and_both_modules_unload,
);

/// Each change begins and ends while one read waits for its pages. That read may give the old
/// contents or the new, but no mixture, and the next must give the new.
fn change_during_a_transfer(t: &Test, options: &str) {
    let (a, b) = (Client::new(t, 1, options), Client::new(t, 2, options));
    connect(&a, &b, "first", options);
    let old = format!("{SIZE} 1");
    let cases = [
        ("overwritten", format!("overwrite overwritten {SIZE} 2"), format!("{SIZE} 2")),
        ("truncated", "truncate truncated 50000".into(), "50000 1".into()),
        ("removed", format!("unlink removed; fill removed {SIZE} 3"), old.clone()),
    ];
    let readers = cases.each_ref().map(|(name, ..)| {
        a.run(&format!("fill {name} {SIZE} 1"));
        let reader = t.probe_in(2, &b.point);
        reader.run(&format!("open f {name} r; fstat f size"));
        reader
    });
    withholding(t, || {
        await_peer_read(t, &a, || readers.iter().for_each(|reader| reader.start("identify f 1M")));
        cases.iter().for_each(|(_, change, _)| drop(a.run(change)));
    });
    for (reader, (_, _, new)) in readers.iter().zip(&cases) {
        let found = reader.finish();
        assert!(found == old || found == *new, "found {found:?}");
        reader.gives("identify f 1M", new);
    }
    b.run(&format!("verify removed {SIZE} 3; verify overwritten {SIZE} 2 mapped"));
    a.run(&format!("truncate truncated {SIZE}"));
    for offset in ["50000", "128K"] {
        b.gives(&format!("open f truncated r; pread f {offset} 4"), &r"\x00".repeat(4));
    }
}

fn a_file_is_overwritten_truncated_and_removed_during_a_tcp_transfer(t: &Test) {
    // In the clear, a packet that is sent again is made of the holder's pages as they are by then.
    change_during_a_transfer(t, CLEAR);
}

fn a_file_is_overwritten_truncated_and_removed_during_an_rdma_transfer(t: &Test) {
    change_during_a_transfer(t, RDMA);
}

fn a_holder_unmounts_during_a_transfer(t: &Test) {
    for (name, options) in [("tcp", ENCRYPTED), ("rdma", RDMA)] {
        let (a, b) = (Client::new(t, 1, options), Client::new(t, 2, options));
        connect(&a, &b, name, options);
        fill_holder(&a, &b, name);
        withholding(t, || {
            await_peer_read(t, &a, || b.start(&read_all(name)));
            a.run(&format!("cd /; unmount {}", a.point));
        });
        b.finish();
        let reader = b.counters();
        assert!(reader["peer_failures"] <= 1 && reader["bytes_read"] >= (FILES - 1) * SIZE);
    }
}

/// After `fault`, a mount with each of the `options` reads files that `holder` had, and so does one
/// that has not yet connected to it.
fn lose(t: &Test, holder: &Client, options: &[&str], fault: impl FnOnce()) {
    let mut readers = Vec::new();
    for (options, name) in options.iter().map(Some).chain([None]).zip(["f", "g", "h"]) {
        let reader = Client::new(t, 2, options.unwrap_or(&CLEAR));
        options.inspect(|options| connect(holder, &reader, name, options));
        fill_holder(holder, &reader, name);
        readers.push((reader.counters(), reader, name));
    }
    fault();
    readers.iter().for_each(|(_, reader, name)| reader.start(&read_all(name)));
    for (before, reader, _) in &readers {
        reader.finish();
        let cost = reader.counters().since(before);
        assert_eq!((cost["peer_failures"], cost["bytes_read"]), (1, FILES * SIZE));
        assert!(PAGE * cost["peer_pages_asked"] <= SIZE, "it was asked for a later file too");
    }
}

fn a_cut_off_holder_is_given_up_on_once(t: &Test) {
    let holder = Client::new(t, 1, RDMA);
    lose(t, &holder, &[CLEAR, RDMA], || t.cut(1));
    t.heal(1);
}

fn a_dead_helper_stops_only_new_connections_until_it_restarts(t: &Test) {
    let a = Client::new(t, 1, CLEAR);
    let (known, stranger) = (Client::new(t, 2, CLEAR), Client::new(t, 2, CLEAR));
    connect(&a, &known, "first", CLEAR);
    fill_holder(&a, &known, "connected");
    fill_holder(&a, &stranger, "served");
    fill_holder(&stranger, &a, "fetched");
    stop_helper(t);
    known.reads_from_peers(&read_all("connected"), FILES * SIZE);
    for (reader, name) in [(&stranger, "served"), (&a, "fetched")] {
        let cost = reader.cost(&read_all(name));
        assert!(cost["peer_failures"] <= 1 && cost["bytes_read"] == FILES * SIZE);
    }

    restore(t);
    let mut round = 0;
    t.until("it serves peers again", || {
        round += 1;
        let (newcomer, name) = (Client::new(t, 2, CLEAR), format!("again{round}-"));
        fill_holder(&a, &newcomer, &name);
        PAGE * newcomer.cost(&read_all(&name))["peer_pages_got"] == FILES * SIZE
    });
    connect(&known, &a, "last", CLEAR);
}

/// Guest 1 loses its device while it is the holder on one connection and the reader on another.
fn reads_outlive_the_rdma_device_and_both_modules_unload(t: &Test) {
    let (a, b) = (Client::new(t, 1, RDMA), Client::new(t, 2, RDMA));
    let directions = [("served", &a, &b), ("fetched", &b, &a)];
    for (name, holder, reader) in directions {
        connect(holder, reader, name, RDMA);
        fill_holder(holder, reader, name);
    }
    t.on(1, "rdma link delete rxe0");
    for (name, holder, reader) in directions {
        let cost = reader.cost(&read_all(name));
        assert_eq!((cost["peer_pages_rdma"], cost["peer_failures"]), (0, 0));
        holder.run(&format!("fill {name}-later 1M 1"));
        assert_eq!(
            reader.reads_from_peers(&format!("verify {name}-later 1M 1"), MIB)["peer_pages_rdma"],
            0
        );
        assert_eq!(reader.counters()["peer_rdma_fallbacks"], 1);
    }

    a.run(&format!("cd /; unmount {}", a.point));
    stop_helper(t);
    t.on(1, &format!("umount {MOUNT}; rmmod kinfs_rdma kinfs"));
    assert_eq!(traces(t), [""; 0]);
}

suite!(LAST: a_crashed_holder_is_given_up_on_once);

fn a_crashed_holder_is_given_up_on_once(t: &Test) {
    lose(t, &Client::main(t, 3), &[CLEAR], || drop(t.host("fault crash 3")));
}
