//! `fault`, and the supervisor's end of it. The request is the arguments; the answer is an error
//! message, or nothing.

use std::{
    env,
    io::{read_to_string, Read, Write},
    net::Shutdown,
    os::unix::net::{UnixListener, UnixStream},
    sync::{Arc, MutexGuard},
    thread,
};

use anyhow::{bail, ensure, Context, Result};
use fastrand::Rng;

use crate::{
    cluster::Cluster,
    delay::Delay,
    disk::Disk,
    flip::Aim,
    guest::Guest,
    layout::State,
    limit::Limit,
    link::{Direction, Link},
    process::lock,
    server::Job,
    servers::Servers,
};

const MAX_REQUEST: u64 = 256;
const USAGE: &str = "usage: fault kill|start server | kill|start|pause|resume mds [RANK] | \
    kill|start iod|osd N | cut|heal|crash|boot N | delay MS | limit MB/S | \
    crash server [SEED] | fill|free disk | flip N in|out [last] | flip N off";

pub fn main() -> Result<u8> {
    let mut supervisor =
        UnixStream::connect(State::from_env()?.fault_socket()).context("the cluster has ended")?;
    supervisor.write_all(env::args().skip(1).collect::<Vec<_>>().join(" ").as_bytes())?;
    supervisor.shutdown(Shutdown::Write)?;
    let error = read_to_string(supervisor)?;
    ensure!(error.is_empty(), error);
    Ok(0)
}

/// Carries out requests from now on, one at a time.
pub fn serve(state: &State, cluster: Arc<Cluster>) -> Result<()> {
    let listener = UnixListener::bind(state.fault_socket())?;
    thread::spawn(move || {
        for mut caller in listener.incoming().flatten() {
            let request = read_to_string((&caller).take(MAX_REQUEST)).unwrap_or_default();
            if let Err(error) = inject(&cluster, &request) {
                // A caller that has gone needs no answer.
                let _ = write!(caller, "{error:#}");
            }
        }
    });
    Ok(())
}

fn inject(cluster: &Cluster, request: &str) -> Result<()> {
    let rank = |word: &[&str]| word.first().map_or(Ok(0), |it| number(it)).map(Job::Rank);
    match Vec::from_iter(request.split(' '))[..] {
        ["kill", "server"] => servers(cluster)?.kill_all(),
        ["start", "server"] => servers(cluster)?.start_all(),
        [verb, "mds", ref word @ ..] if word.len() <= 1 => match verb {
            "kill" => servers(cluster)?.active(rank(word)?)?.kill(),
            "pause" => servers(cluster)?.active(rank(word)?)?.set_paused(true),
            "start" | "resume" => servers(cluster)?.start(rank(word)?),
            _ => bail!(USAGE),
        },
        ["kill", "iod", share] => servers(cluster)?.active(Job::Share(number(share)?))?.kill(),
        ["start", "iod", share] => servers(cluster)?.start(Job::Share(number(share)?)),
        [verb @ ("kill" | "start"), "osd", osd] => {
            cluster.ceph.as_ref().context("this cluster has no Ceph")?.osd(verb, osd)
        }
        ["crash", "server"] => crash_server(cluster, None),
        ["crash", "server", seed] => {
            let seed = seed.parse().ok().with_context(|| format!("the seed {seed:?} is no number"));
            crash_server(cluster, Some(seed?))
        }
        ["fill", "disk"] => disk(cluster)?.fill(),
        ["free", "disk"] => disk(cluster)?.free(),
        ["cut", number] => link(cluster, number)?.set_cut(true),
        ["heal", number] => link(cluster, number)?.set_cut(false),
        ["flip", number, "off"] => link(cluster, number).map(|link| link.cancel_flips()),
        ["flip", number, direction @ ("in" | "out"), ref aim @ ..] => {
            let direction = if direction == "in" { Direction::In } else { Direction::Out };
            match aim {
                [] => link(cluster, number)?.flip(direction, Aim::Next),
                ["last"] => link(cluster, number)?.flip(direction, Aim::Last),
                _ => bail!(USAGE),
            }
        }
        ["crash", number] => guest(cluster, number)?.power_off(),
        ["boot", number] => cluster.boot(guest(cluster, number)?),
        ["delay", milliseconds] => cluster.delay(Delay::parse(milliseconds)?),
        ["limit", rate] => Limit::parse(rate)?.impose(),
        _ => bail!(USAGE),
    }
}

/// The server dies first, so that it tells no client of a failing disk, as in a real loss of power.
fn crash_server(cluster: &Cluster, seed: Option<u64>) -> Result<()> {
    let disk = disk(cluster)?;
    servers(cluster)?.kill_all()?;
    if let Some(seed) = seed {
        disk.write_back_some(&mut Rng::with_seed(seed))?;
    }
    disk.lose_power()
}

fn disk(cluster: &Cluster) -> Result<&Disk> {
    cluster.disk.as_ref().context("the server has no disk of its own; use --server-disk")
}

fn link<'a>(cluster: &'a Cluster, number: &str) -> Result<MutexGuard<'a, Link>> {
    Ok(lock(&cluster.links[usize::from(guest(cluster, number)?.number - 1)]))
}

fn number(word: &str) -> Result<u8> {
    word.parse().ok().with_context(|| format!("{word:?} is not the number of a server"))
}

fn servers(cluster: &Cluster) -> Result<MutexGuard<'_, Servers>> {
    cluster.servers.as_ref().map(lock).context("this cluster has no server")
}

fn guest<'a>(cluster: &'a Cluster, number: &str) -> Result<&'a Guest> {
    let found = cluster.guests.iter().find(|guest| number.parse() == Ok(guest.number));
    found.with_context(|| {
        format!("no guest {number}; this cluster has 1 to {}", cluster.guests.len())
    })
}
