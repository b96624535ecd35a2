//! `kinfs status`.

use crate::figures::{self, percent, plural};
use crate::table::{self, Head::*};
use crate::{clients, scope::Scope, screen::Screen};
use anyhow::Result;
use indicatif::HumanBytes;
use kinfs_auth::printable;
use kinfs_cli::mountstats::Mounted;
use kinfs_server::admin::{Detail, Problem, RoleStatus, Severity, Space, Status};
use kinfs_server::{Cluster, Mount};
use serde_json::{json, Map, Value};
use std::{collections::BTreeSet, path::Path};

/// Exit statuses, above those for a command that has failed or is misused.
const WARNED: i32 = 3;
const FAILING: i32 = 4;
/// The most clients that are listed. With more, the screen would scroll.
const LISTED: usize = 5;

/// Prints the status, and gives the code to exit with.
pub fn run(path: Option<&Path>, json: bool) -> Result<i32> {
    let scope = Scope::new(path)?;
    let (mounts, mut problems) = (scope.mounts()?, Vec::new());
    let cluster = match scope.dir() {
        Some(dir) => crate::owner::as_owner(dir, || examine(dir, &mut problems))?,
        None => None,
    };
    problems.extend(scope.unreadable_cluster().map(|text| Problem {
        severity: Severity::Warning,
        kind: "unseen",
        text,
        advice: "run this as root, or name a mount point",
    }));
    problems.extend(mounts.iter().flat_map(problems_of));
    problems.sort_by_key(|problem| std::cmp::Reverse(problem.severity));
    let (health, code) = match problems.first().map(|problem| problem.severity) {
        None => ("ok", 0),
        Some(Severity::Warning) => ("warning", WARNED),
        Some(Severity::Failure) => ("failure", FAILING),
    };
    let output = if json {
        let mounts = Vec::from_iter(mounts.iter().map(mount_as_json));
        let all =
            json!({ "health": health, "problems": problems, "cluster": cluster, "mounts": mounts });
        format!("{all}\n")
    } else {
        let screen = Screen::measure();
        let mut parts = Vec::new();
        parts.extend(scope.dir().map(|dir| screen.paragraph("Cluster", &figures::path(dir))));
        parts.extend(cluster.iter().flat_map(|status| of_cluster(screen, status)));
        parts.extend((!mounts.is_empty()).then(|| of_mounts(screen, &mounts)));
        parts.push(screen.paragraph("Health", health) + &of_problems(screen, &problems));
        parts.join("\n")
    };
    crate::screen::print(&output).map(|_| code)
}

/// The cluster in `dir`, unless its store cannot say where the servers are.
fn examine(dir: &Path, problems: &mut Vec<Problem>) -> Result<Option<Status>> {
    let cluster = Cluster::open(dir)?;
    // A mistake in the settings is the command's failure, and says nothing of the servers.
    cluster.settings()?;
    match cluster.monitor().and_then(|monitor| monitor.survey(Detail::Mounts)) {
        Ok(survey) => {
            let mut status = Status::of(&survey);
            problems.append(&mut status.problems);
            Ok(Some(status))
        }
        Err(error) => {
            problems.push(Problem {
                severity: Severity::Failure,
                kind: "ceph",
                text: printable(&format!("{error:#}")),
                advice: "see \"ceph status\", and [rados] in kinfs.toml",
            });
            Ok(None)
        }
    }
}

fn problems_of(mount: &Mounted) -> Vec<Problem> {
    let (point, mut problems) = (figures::path(&mount.point), Vec::new());
    if mount.counter("unreachable") > 0 {
        problems.push(Problem {
            severity: Severity::Failure,
            kind: "unreachable",
            text: format!("{point}: a server does not answer"),
            advice: "see the kernel's log here, and \"kinfs status\" on the server",
        });
    }
    if mount.counter("breaches") > 0 {
        problems.push(Problem {
            severity: Severity::Warning,
            kind: "breach",
            text: format!("{point}: a server has broken the protocol"),
            advice: "see the kernel's log, and run one release of kinfs everywhere",
        });
    }
    problems
}

fn mount_as_json(Mounted { source, point, counters }: &Mounted) -> Value {
    let counters = Map::from_iter(counters.iter().map(|(name, n)| (name.clone(), Value::from(*n))));
    json!({ "point": figures::path(point), "source": figures::path(source), "counters": counters })
}

fn of_cluster(
    screen: Screen,
    Status { servers, space, inodes, clients, .. }: &Status,
) -> Vec<String> {
    let row = |RoleStatus { role, state, address, pid, uptime_seconds }: &RoleStatus| {
        let known = |text: Option<String>| text.unwrap_or_else(|| "-".into());
        [
            role.to_string(),
            state.name().into(),
            known(address.as_deref().map(printable)),
            known(pid.map(|pid| pid.to_string())),
            known(uptime_seconds.map(figures::span)),
        ]
    };
    let heads = [Text("SERVER"), Text("STATE"), Loose("ADDRESS"), Number("PID"), Text("UP FOR")];
    let mut totals = screen.paragraph("Space", &space.map_or("unknown".into(), of_space));
    totals += &screen.paragraph("Inodes", &inodes.map_or("unknown".into(), |it| it.to_string()));
    // Only a metadata server that answers knows of inodes and clients.
    totals += &screen.paragraph("Clients", &inodes.map_or("unknown".into(), |_| sum_up(clients)));
    let mut parts = vec![table::render(screen, heads, servers.iter().map(row)), totals];
    parts.extend((!clients.is_empty()).then(|| of_clients(screen, clients)));
    parts
}

fn of_space(space: Space) -> String {
    let [used, total, free] = [space.used(), space.total, space.free].map(HumanBytes);
    format!("{used} of {total} used ({}%), {free} free", space.percent())
}

fn sum_up(clients: &[Mount]) -> String {
    let hosts = BTreeSet::from_iter(clients.iter().map(|mount| &mount.host)).len();
    let connected = clients.iter().filter(|mount| mount.state == "connected").count();
    let sum = |part: fn(&Mount) -> usize| clients.iter().map(part).sum::<usize>() as u64;
    format!(
        "{} of {}, {connected} connected, with {} and {}",
        plural(clients.len() as u64, "mount"),
        plural(hosts as u64, "host"),
        plural(sum(|mount| mount.grants), "grant"),
        plural(sum(|mount| mount.locks), "lock"),
    )
}

fn of_clients(screen: Screen, mounts: &[Mount]) -> String {
    let mut mounts = Vec::from_iter(mounts);
    mounts.sort_by_key(|mount| mount.state == "connected" && mount.credential == "valid");
    let listed = clients::activity(screen, mounts.iter().copied().take(LISTED));
    match mounts.len().saturating_sub(LISTED) {
        0 => listed,
        more => format!("{listed}and {more} more, in \"kinfs clients\"\n"),
    }
}

fn of_mounts(screen: Screen, mounts: &[Mounted]) -> String {
    let row = |mount: &Mounted| {
        let (hits, asked) = (mount.counter("hits"), mount.counter("revalidations"));
        [
            figures::path(&mount.point),
            figures::path(&mount.source),
            percent(hits, hits.saturating_add(asked)),
            mount.counter("cached_inodes").to_string(),
            figures::bytes(mount.counter("bytes_read") as f64),
            figures::bytes(mount.counter("bytes_written") as f64),
        ]
    };
    let [point, source] = ["MOUNT POINT", "SOURCE"].map(Loose);
    let [hits, inodes, read, written] = ["HITS", "INODES", "READ", "WRITTEN"].map(Number);
    table::render(screen, [point, source, hits, inodes, read, written], mounts.iter().map(row))
}

fn of_problems(screen: Screen, problems: &[Problem]) -> String {
    let line = |Problem { severity, text, advice, .. }: &Problem| {
        let label = if *severity == Severity::Failure { "FAILURE" } else { "warning" };
        screen.paragraph(label, &format!("{text}; {advice}"))
    };
    problems.iter().map(line).collect()
}
