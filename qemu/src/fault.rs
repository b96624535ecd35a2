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

use crate::{
    cluster::Cluster, delay::Delay, guest::Guest, layout::State, limit::Limit, network,
    process::lock, server::Server,
};

const MAX_REQUEST: u64 = 256;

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
    match request.split_once(' ') {
        Some(("kill", "server")) => server(cluster)?.kill(),
        Some(("start", "server")) => server(cluster)?.start(),
        Some(("cut", number)) => network::cut(guest(cluster, number)?.number),
        Some(("heal", number)) => network::heal(guest(cluster, number)?.number),
        Some(("crash", number)) => guest(cluster, number)?.power_off(),
        Some(("boot", number)) => cluster.boot(guest(cluster, number)?),
        Some(("delay", milliseconds)) => cluster.delay(Delay::parse(milliseconds)?),
        Some(("limit", rate)) => Limit::parse(rate)?.impose(),
        _ => bail!(
            "usage: fault kill server | start server | cut N | heal N | crash N | boot N | \
            delay MS | limit MB/S"
        ),
    }
}

fn server(cluster: &Cluster) -> Result<MutexGuard<'_, Server>> {
    cluster.server.as_ref().map(lock).context("this cluster has no server")
}

fn guest<'a>(cluster: &'a Cluster, number: &str) -> Result<&'a Guest> {
    let found = cluster.guests.iter().find(|guest| number.parse() == Ok(guest.number));
    found.with_context(|| {
        format!("no guest {number}; this cluster has 1 to {}", cluster.guests.len())
    })
}
