//! What programs see when the server loses power, its disk fills up, or a link flips a bit.

use crate::faults::Flip;
use crate::prelude::*;

suite!(ALL:
    a_loss_of_power_drops_what_the_servers_host_had_not_synced,
    a_full_disk_can_be_read_and_is_written_again_once_it_is_freed,
    a_flipped_bit_in_a_request_is_not_stored,
    a_flipped_bit_in_a_reply_is_not_read,
);

fn a_loss_of_power_drops_what_the_servers_host_had_not_synced(t: &Test) {
    t.probe(1).run("fill synced 1M 1; open f synced r; fsync f");
    t.host(r#"cd "$KINFS_STATE/disk"; echo old >other; sync other; echo new 1<>other"#);
    t.crash_server();
    assert_eq!(t.host(r#"cat "$KINFS_STATE/disk/other""#), "old");
    t.start_server();
    t.crash_server_during_writeback(1);
    t.start_server();
    t.probe_without_peers(2).run("verify synced 1M 1");
}

fn a_full_disk_can_be_read_and_is_written_again_once_it_is_freed(t: &Test) {
    let a = t.probe(1);
    a.run("fill before 1M 1; open f before r; fsync f");
    t.fill_disk();
    let (said, _) = t.execute(Place::Host, r#"fallocate -l 1M "$KINFS_STATE/disk/more""#, "");
    assert!(said.contains("No space left"));
    t.probe_without_peers(2).run("verify before 1M 1");
    t.free_disk();
    t.until("there is room", || a.ask("fill after 1M 2; open f after r; fsync f").is_ok());
    t.probe_without_peers(2).run("verify after 1M 2");
}

fn a_flipped_bit_in_a_request_is_not_stored(t: &Test) {
    let (a, b) = (t.probe_without_peers(1), t.probe_without_peers(2));
    for (seed, flip) in [Flip::Sent, Flip::EndOfSent].into_iter().enumerate() {
        t.flipping(1, flip, || a.run(&format!("fill f 100000 {seed}; open f f r; fsync f")));
        b.run(&format!("verify f 100000 {seed}"));
    }
}

fn a_flipped_bit_in_a_reply_is_not_read(t: &Test) {
    let (a, b) = (t.probe_without_peers(1), t.probe_without_peers(2));
    for (seed, flip) in [Flip::Received, Flip::EndOfReceived].into_iter().enumerate() {
        a.run(&format!("fill f 100000 {seed}; open f f r; fsync f"));
        t.flipping(2, flip, || b.run(&format!("verify f 100000 {seed}")));
    }
}
