//! A frame as text.

use super::frame::{Client, File, Frame, Served, Used};
use crate::figures::{self, percent, plural};
use crate::screen::Screen;
use crate::table::{self, Head::*};
use kinfs_auth::expiry;
use kinfs_proto::limits::PEER_PAGE;
use kinfs_server::admin::{Busy, Counters};

/// The lines that the tables of the busiest take beside their rows.
const HEADS: usize = 4;

/// Counts, and the time that they are of.
#[derive(Clone, Copy)]
struct Rates<'a> {
    counts: &'a Counters,
    seconds: f64,
}

impl Rates<'_> {
    fn get(self, name: &str) -> u64 {
        self.counts.get(name).copied().unwrap_or(0)
    }

    fn count(self, name: &str) -> String {
        figures::count(self.get(name) as f64 / self.seconds)
    }

    fn bytes(self, name: &str) -> String {
        figures::bytes(self.get(name) as f64 / self.seconds)
    }

    fn pages(self, name: &str) -> String {
        figures::bytes(self.get(name) as f64 * PEER_PAGE as f64 / self.seconds)
    }

    fn hit_rate(self, hits: &str, misses: &str) -> String {
        percent(self.get(hits), self.get(hits).saturating_add(self.get(misses)))
    }
}

pub fn text(frame: &Frame, screen: Screen) -> String {
    let Frame { time, seconds, ref cluster, ref mounts } = *frame;
    let mut text = format!("kinfs top at {}, over {seconds:.1} s\n", expiry::date(time));
    if let Some(served) = cluster {
        text += &totals(served, seconds, screen);
    }
    if !mounts.is_empty() {
        text += &format!("\n{}", of_mounts(mounts, seconds, screen));
    }
    let Some(Served { busiest_clients: clients, busiest_files: files, .. }) = cluster else {
        let hint = "Only servers know which clients and files are busiest: run this on one.";
        return format!("{text}\n{}", screen.paragraph("Note", hint));
    };
    let taken = text.lines().count() + HEADS;
    let room = screen.rows.map_or(usize::MAX, |rows| rows.saturating_sub(taken));
    // Each table has half of the room, and what the other does not need.
    let listed = clients.len().min((room / 2).max(room.saturating_sub(files.len())));
    let files = &files[..files.len().min(room - listed)];
    let clients = of_clients(&clients[..listed], seconds, screen);
    format!("{text}\n{clients}\n{}", of_files(files, seconds, screen))
}

fn totals(served: &Served, seconds: f64, screen: Screen) -> String {
    let rates = Rates { counts: &served.counts, seconds };
    let contents = format!(
        "{} requests/s, {}/s read, {}/s written",
        rates.count("data_requests"),
        rates.bytes("bytes_read"),
        rates.bytes("bytes_written"),
    );
    let notices = format!(
        "{} invalidations/s, {} recalls/s",
        rates.count("invalidations"),
        rates.count("recalls"),
    );
    let peers = format!(
        "{}/s between clients, of {}/s asked for, as they report it",
        rates.pages("peer_pages_got"),
        rates.pages("peer_pages_asked"),
    );
    let hits = format!(
        "entries {}, blocks of metadata {}, blocks of contents {}",
        rates.hit_rate("cache_hits", "cache_misses"),
        rates.hit_rate("store_metadata_hits", "store_metadata_misses"),
        rates.hit_rate("store_data_hits", "store_data_misses"),
    );
    let lines = [
        ("Servers", of_servers(served, rates)),
        ("Metadata", of_operations(rates)),
        ("Notices", notices),
        ("Contents", contents),
        ("Peers", peers),
        ("Hits", hits),
        ("", "A client's own hits send no message: run this on it to see them.".into()),
    ];
    lines.iter().map(|(label, text)| screen.paragraph(label, text)).collect()
}

fn of_servers(Served { servers, connected, .. }: &Served, rates: Rates<'_>) -> String {
    let out = servers.iter().filter(|it| !it.state.is_up());
    let out = Vec::from_iter(out.map(|it| format!("{} is {}", it.role, it.state.name())));
    format!(
        "{}; {} connected; {:.0}% of a processor",
        if out.is_empty() { "all up".into() } else { out.join(", ") },
        plural(*connected, "mount"),
        rates.get("cpu_micros") as f64 / 1e4 / rates.seconds,
    )
}

fn of_operations(Rates { counts, seconds }: Rates<'_>) -> String {
    let kinds = counts.iter().filter_map(|(name, &n)| Some((n, name.strip_prefix("ops_")?)));
    let mut kinds = Vec::from_iter(kinds.filter(|&(n, _)| n > 0));
    kinds.sort_unstable_by(|a, b| b.cmp(a));
    let rate = |n: u64| figures::count(n as f64 / seconds);
    let each = Vec::from_iter(kinds.iter().map(|&(n, kind)| format!("{} {kind}", rate(n))));
    let (all, colon) = (kinds.iter().map(|it| it.0).sum(), if each.is_empty() { "" } else { ": " });
    format!("{} ops/s{colon}{}", rate(all), each.join(", "))
}

fn of_mounts(mounts: &[Used], seconds: f64, screen: Screen) -> String {
    let row = |Used { point, counts, .. }: &Used| {
        let rates = Rates { counts, seconds };
        let sent = rates.get("requests").saturating_add(rates.get("data_requests"));
        [
            rates.count("hits"),
            rates.hit_rate("hits", "revalidations"),
            figures::count(sent as f64 / seconds),
            rates.bytes("bytes_read"),
            rates.bytes("bytes_written"),
            rates.pages("peer_pages_got"),
            rates.pages("peer_pages_served"),
            point.clone(),
        ]
    };
    let numbers = ["HITS/S", "HITS", "SENT/S", "READ/S", "WRITE/S", "PEER-IN/S", "PEER-OUT/S"];
    let heads =
        std::array::from_fn(|at| numbers.get(at).copied().map_or(Loose("MOUNT POINT"), Number));
    table::render(screen, heads, mounts.iter().map(row))
}

const LOAD: [&str; 4] = ["OPS/S", "READ/S", "WRITE/S", "PEER-IN/S"];

fn cells(Busy { operations, read, written, borrowed }: Busy, seconds: f64) -> [String; 4] {
    let bytes = |n: u64| figures::bytes(n as f64 / seconds);
    [figures::count(operations as f64 / seconds), bytes(read), bytes(written), bytes(borrowed)]
}

fn of_clients(clients: &[Client], seconds: f64, screen: Screen) -> String {
    let row = |Client { mount, host, load }: &Client| {
        let [ops, read, written, borrowed] = cells(*load, seconds);
        [ops, read, written, borrowed, mount.clone(), host.clone().unwrap_or_else(|| "-".into())]
    };
    let [ops, read, written, borrowed] = LOAD.map(Number);
    let heads = [ops, read, written, borrowed, Text("MOUNT"), Loose("HOST")];
    table::render(screen, heads, clients.iter().map(row))
}

fn of_files(files: &[File], seconds: f64, screen: Screen) -> String {
    let row = |File { inode, path, load }: &File| {
        let [ops, read, written, borrowed] = cells(*load, seconds);
        [ops, read, written, borrowed, path.clone().unwrap_or_else(|| format!("inode {inode}"))]
    };
    let [ops, read, written, borrowed] = LOAD.map(Number);
    table::render(screen, [ops, read, written, borrowed, Loose("FILE")], files.iter().map(row))
}
