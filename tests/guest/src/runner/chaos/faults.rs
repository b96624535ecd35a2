//! What goes wrong. To add a kind of fault, add it to [`FAULTS`].

use std::{sync::atomic::Ordering::SeqCst, thread, time::Duration};

use fastrand::Rng;

use super::{lock, Stage, GUESTS};
use crate::{plan::SHORT_LEASE, test::Test};

/// What a fault strikes. Faults that overlap strike different things.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    Server,
    /// One at random, whose number is `$N`.
    Guest,
}

struct Fault {
    name: &'static str,
    /// How often it is chosen.
    weight: usize,
    target: Target,
    /// Shell text for the host.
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

const FAULTS: &[Fault] = &[
    fault("server killed", 10, Target::Server, ["fault kill server", "fault start server"]),
    fault(
        "server stalled",
        2,
        Target::Server,
        [
            r#"kill -STOP "$(<"$KINFS_STATE/server.pid")""#,
            r#"kill -CONT "$(<"$KINFS_STATE/server.pid")""#,
        ],
    ),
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
    // It may be between two lives already.
    fault("program killed", 2, Target::Guest, ["on $N 'kill -KILL $(</tmp/writer.pid) || :'", ":"]),
    fault("caches dropped", 2, Target::Guest, ["on $N 'echo 3 >/proc/sys/vm/drop_caches &'", ":"]),
];

/// The most faults that overlap.
const OVERLAP: usize = 3;

/// Causes up to `most` faults that overlap, and mends them. Returns their names.
pub fn strike(t: &Test, stage: &Stage, rng: &mut Rng, most: usize) -> Vec<&'static str> {
    let weighted = FAULTS.iter().flat_map(|fault| std::iter::repeat_n(fault, fault.weight));
    let (weighted, mut struck): (Vec<_>, Vec<(&Fault, u8)>) = (weighted.collect(), Vec::new());
    for _ in 0..rng.usize(1..=OVERLAP).min(most) {
        let fault = weighted[rng.usize(..weighted.len())];
        let guest = if fault.target == Target::Guest { rng.u8(1..=GUESTS) } else { 0 };
        if struck.iter().all(|&(_, other)| other != guest) {
            struck.push((fault, guest));
        }
    }

    let act = |what: &str, guest: u8, text: &str| {
        let target = if guest == 0 { String::new() } else { format!(" in guest {guest}") };
        lock(&stage.faults).push((stage.now(), format!("{what}{target}")));
        t.host(&format!("N={guest}; {text}"));
    };
    let pause = |rng: &mut Rng, leases: f64| {
        thread::sleep(Duration::from_secs(SHORT_LEASE).mul_f64(leases * rng.f64()));
    };
    for &(fault, guest) in &struck {
        pause(rng, 0.2);
        act(fault.name, guest, fault.cause);
        if fault.reboots {
            stage.host(guest).life.fetch_add(1, SeqCst);
        }
    }
    // Over before anything lapses, or long enough for the others to take what a guest had.
    let leases = if rng.bool() { 0.2 } else { 2.0 };
    pause(rng, leases);
    rng.shuffle(&mut struck);
    struck.sort_by_key(|(fault, _)| fault.reboots);
    for &(fault, guest) in &struck {
        act(&format!("mending: {}", fault.name), guest, fault.mend);
        pause(rng, 0.1);
    }
    struck.iter().map(|(fault, _)| fault.name).collect()
}
