//! What goes wrong. To add a kind of fault, add it to one of the tables.

use std::{sync::atomic::Ordering::SeqCst, thread, time::Duration};

use fastrand::Rng;

use super::{lock, Run, GUESTS};
use crate::{suite::SHORT_LEASE, test::Test};

/// What a fault strikes. Faults that overlap strike different things.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    /// All of kinfs's servers.
    Server,
    /// The active metadata server.
    Mds,
    /// The server's own disk.
    Disk,
    /// The links of all `$GUESTS`.
    Links,
    /// One guest. This target and the next ones are chosen at random, and `$N` has the number.
    Guest,
    /// The link of one guest.
    Link,
    Iod,
    Osd,
    Rank,
    /// The files that are in use, which go to rank `$N`.
    Subtree,
}

impl Target {
    fn choose(self, rng: &mut Rng) -> u8 {
        match self {
            Self::Server | Self::Mds | Self::Disk | Self::Links => 0,
            Self::Guest | Self::Link => rng.u8(1..=GUESTS),
            Self::Iod => rng.u8(..2),
            Self::Osd | Self::Rank | Self::Subtree => rng.u8(..3),
        }
    }

    /// Whether another server takes the target's place.
    fn has_spare(self) -> bool {
        matches!(self, Self::Mds | Self::Iod)
    }
}

/// Whether two faults may not overlap. There is one spare of each kind.
fn clash((a, first): (Target, u8), (b, second): (Target, u8)) -> bool {
    match (a, b) {
        (Target::Guest, Target::Guest) | (Target::Link, Target::Link) => first == second,
        (Target::Server, other) | (other, Target::Server) if other.has_spare() => true,
        (Target::Server, Target::Rank) | (Target::Rank, Target::Server) => true,
        _ => a == b,
    }
}

pub struct Fault {
    name: &'static str,
    /// How often the fault is chosen.
    weight: usize,
    target: Target,
    /// Shell text for the host. `$SEED` is a random number.
    cause: &'static str,
    mend: &'static str,
    /// Whether the guest comes back with a new mount, for which all else must have been mended.
    reboots: bool,
}

const fn fault(
    name: &'static str,
    weight: usize,
    target: Target,
    text: [&'static str; 2],
) -> Fault {
    Fault { name, weight, target, cause: text[0], mend: text[1], reboots: false }
}

const RESTART: [&str; 2] = ["fault kill server", "fault start server"];

/// How long after the disk is freed the server and the mounts may still take it to be full.
const FULL_AFTERWARDS: Duration = Duration::from_secs(5);

pub const ONE_SERVER: &[Fault] = &[fault("server killed", 10, Target::Server, RESTART)];

/// The faults of a server with a disk of its own.
pub const OF_DISK: &[Fault] = &[
    fault("power lost", 5, Target::Server, ["fault crash server", "fault start server"]),
    fault(
        "power lost during writeback",
        8,
        Target::Server,
        ["fault crash server $SEED", "fault start server"],
    ),
    fault("disk full", 6, Target::Disk, ["fault fill disk; sleep 2", "fault free disk"]),
];

/// The stall of a single server. Leases may end meanwhile.
pub const SERVER_STALLED: &[Fault] = &[fault(
    "server stalled",
    2,
    Target::Server,
    [
        r#"kill -STOP "$(<"$KINFS_STATE/server.pid")""#,
        r#"kill -CONT "$(<"$KINFS_STATE/server.pid")""#,
    ],
)];

/// The faults of a cluster with three OSDs, two I/O servers and a standby.
pub const REDUNDANT_SERVERS: &[Fault] = &[
    fault("server killed", 2, Target::Server, RESTART),
    fault("mds killed", 5, Target::Mds, ["fault kill mds", "fault start mds"]),
    fault("mds paused", 5, Target::Mds, ["fault pause mds", "fault resume mds"]),
    fault("iod killed", 5, Target::Iod, ["fault kill iod $N", "fault start iod $N"]),
    fault("osd killed", 5, Target::Osd, ["fault kill osd $N", "fault start osd $N"]),
];

/// The faults of a cluster with three ranks.
pub const SEVERAL_RANKS: &[Fault] = &[
    fault("server killed", 3, Target::Server, RESTART),
    fault("rank killed", 12, Target::Rank, ["fault kill mds $N", "fault start mds $N"]),
    // The pin runs in the background, so that the next fault may strike in the middle. It may then
    // be refused.
    fault(
        "subtree pinned",
        25,
        Target::Subtree,
        [r#"(timeout 30 on $((N + 1)) "kinfs pin $ERA $N" &>/dev/null &)"#, ":"],
    ),
];

/// The faults of guests that cost no mount its life or its lease.
///
/// A flip that may strike any record is called off, lest it fail a new mount's handshake. One that
/// is aimed at a large message stays until there is such a message.
pub const LOSSLESS: &[Fault] = &[
    fault("reply damaged", 2, Target::Link, ["fault flip $N in; sleep 0.5", "fault flip $N off"]),
    fault(
        "request damaged",
        2,
        Target::Link,
        ["fault flip $N out; sleep 0.5", "fault flip $N off"],
    ),
    fault("end of a large request damaged", 2, Target::Link, ["fault flip $N out last", ":"]),
    fault(
        "ends of large replies damaged",
        6,
        Target::Links,
        ["for n in $GUESTS; do fault flip $n in last; done", ":"],
    ),
    fault("caches dropped", 2, Target::Guest, ["on $N 'echo 3 >/proc/sys/vm/drop_caches &'", ":"]),
];

/// The other faults of guests.
pub const OF_GUESTS: &[Fault] = &[
    fault("guest cut off", 10, Target::Guest, ["fault cut $N", "fault heal $N"]),
    Fault {
        reboots: true,
        ..fault("guest crashed", 2, Target::Guest, ["fault crash $N", "fault boot $N"])
    },
    fault(
        "helper killed",
        4,
        Target::Guest,
        [
            "on $N 'pid=$(</run/kinfs/helperd.pid); kill -KILL $pid
            while [ -e /proc/$pid/exe ]; do sleep 0.05; done'",
            "on $N 'cd /run/kinfs; : >helperd.log
            setsid kinfs-helperd </dev/null >>helperd.log 2>&1 &
            echo $! >helperd.pid
            until grep -q ready helperd.log; do kill -0 $! || exit; sleep 0.05; done'",
        ],
    ),
    // The program may be between two lives already.
    fault("program killed", 2, Target::Guest, ["on $N 'kill -KILL $(</tmp/writer.pid) || :'", ":"]),
];

/// The most faults that overlap.
const OVERLAP: usize = 3;

/// Causes up to `most` of `faults` that overlap, and mends them. Returns their names.
///
/// While one is `untried`, that strikes alone, so that even a short run feels every kind.
pub fn strike(
    t: &Test,
    run: &Run,
    faults: &[&Fault],
    untried: impl Fn(&str) -> bool,
    rng: &mut Rng,
    most: usize,
) -> Vec<&'static str> {
    let weighted = faults.iter().flat_map(|&fault| std::iter::repeat_n(fault, fault.weight));
    let (weighted, mut struck): (Vec<_>, Vec<(&Fault, u8)>) = (weighted.collect(), Vec::new());
    let untried = faults.iter().copied().find(|fault| untried(fault.name));
    let count = if untried.is_some() { 1 } else { rng.usize(1..=OVERLAP).min(most) };
    for _ in 0..count {
        let fault = untried.unwrap_or_else(|| weighted[rng.usize(..weighted.len())]);
        let number = fault.target.choose(rng);
        if !struck.iter().any(|&(other, its)| clash((fault.target, number), (other.target, its))) {
            struck.push((fault, number));
        }
    }

    let seed = rng.u32(..);
    let act = |prefix: &str, (fault, number): (&Fault, u8), text: &str| {
        let target = match fault.target {
            Target::Server | Target::Mds | Target::Disk | Target::Links => String::new(),
            Target::Guest | Target::Link => format!(" in guest {number}"),
            _ => format!(": number {number}"),
        };
        lock(&run.faults).push((run.now(), format!("{prefix}{}{target}", fault.name)));
        let era = run.era.load(SeqCst);
        t.host(&format!(
            "N={number} GUESTS=$(seq {GUESTS}) SEED={seed} ERA={}/{era}; {text}",
            t.dir()
        ));
    };
    let pause = |rng: &mut Rng, leases: f64| {
        thread::sleep(Duration::from_secs(SHORT_LEASE).mul_f64(leases * rng.f64()));
    };
    for &(fault, number) in &struck {
        pause(rng, 0.2);
        if fault.target == Target::Disk {
            lock(&run.full).push(run.now()..u64::MAX);
        }
        act("", (fault, number), fault.cause);
        if fault.reboots {
            run.host(number).life.fetch_add(1, SeqCst);
        }
    }
    // The faults are over before anything expires, or last long enough for others to take what a
    // guest or server had.
    let brief = rng.bool();
    if !brief && struck.iter().any(|(fault, _)| fault.target.has_spare()) {
        t.await_holders("rank");
        t.await_holders("share");
    }
    pause(rng, if brief { 0.2 } else { 2.0 });
    rng.shuffle(&mut struck);
    struck.sort_by_key(|(fault, _)| fault.reboots);
    for &(fault, number) in &struck {
        act("mending: ", (fault, number), fault.mend);
        pause(rng, 0.1);
    }
    if let Some(full) = lock(&run.full).last_mut().filter(|full| full.end == u64::MAX) {
        full.end = run.now() + FULL_AFTERWARDS.as_micros() as u64;
    }
    struck.iter().map(|(fault, _)| fault.name).collect()
}
