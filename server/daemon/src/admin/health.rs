//! Judging a survey: what is wrong, and the way out.

use super::{mounts, Mount, State, Survey};
use crate::limits::REPORT_TIMEOUT;
use crate::membership::Role;
use kinfs_auth::printable;
use kinfs_proto::limits::LEADER_LEASE;
use serde::{Serialize, Serializer};
use std::collections::BTreeSet;

/// The per cent of the space from which a store is nearly full, and full.
const NEARLY_FULL: u64 = 90;
const FULL: u64 = 99;
/// The most hosts that a problem names. It counts the rest.
const MAX_NAMED: usize = 3;

/// How bad a problem is.
#[derive(Clone, Copy, Debug, Serialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// The problem needs attention, but programs go on.
    Warning,
    /// Programs wait, or get errors.
    Failure,
}

/// Something that is wrong.
#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    /// How bad the problem is.
    pub severity: Severity,
    /// The kind of problem in one word, for scripts.
    pub kind: &'static str,
    /// What is wrong.
    pub text: String,
    /// What the administrator should do.
    pub advice: &'static str,
}

/// A role, and the process that has it.
#[derive(Clone, Debug, Serialize)]
pub struct RoleStatus {
    /// The role.
    #[serde(flatten)]
    pub role: Role,
    /// How the role is being served.
    #[serde(serialize_with = "by_name")]
    pub state: State,
    /// Where the process is, or was looked for.
    pub address: Option<String>,
    /// The id of the process on its own machine.
    pub pid: Option<u32>,
    /// The time since the process started.
    pub uptime_seconds: Option<u64>,
}

fn by_name<S: Serializer>(state: &State, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(state.name())
}

/// The space for the contents of files, in bytes.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Space {
    /// The free bytes of an empty store.
    pub total: u64,
    /// The bytes that are free.
    pub free: u64,
}

impl Space {
    /// The bytes that are not free.
    pub fn used(self) -> u64 {
        self.total.saturating_sub(self.free)
    }

    /// The used space in per cent, rounded down.
    pub fn percent(self) -> u64 {
        (u128::from(self.used()) * 100 / u128::from(self.total.max(1))) as u64
    }
}

/// What `kinfs status` shows of a cluster.
#[derive(Clone, Debug, Serialize)]
pub struct Status {
    /// The servers, in order of role.
    pub servers: Vec<RoleStatus>,
    /// The space for contents, if a server has reported it.
    pub space: Option<Space>,
    /// The number of inodes of the ranks that have answered, if any has.
    pub inodes: Option<u64>,
    /// The mounts, in order of host.
    pub clients: Vec<Mount>,
    /// All that is wrong. `kinfs status` lists it together with the problems of mounts.
    #[serde(skip)]
    pub problems: Vec<Problem>,
}

impl Status {
    /// Judges a `survey` that was made with [`super::Detail::Mounts`].
    pub fn of(survey: &Survey) -> Self {
        let present = survey.roles().map(|(report, role_report)| RoleStatus {
            role: role_report.role,
            state: role_report.state.clone(),
            address: Some(report.address.clone()),
            pid: Some(report.pid),
            uptime_seconds: Some(report.uptime_seconds),
        });
        let absent = survey.missing.iter().map(|missing_role| RoleStatus {
            role: missing_role.role,
            state: missing_role.state.clone(),
            address: missing_role.address.clone(),
            pid: None,
            uptime_seconds: None,
        });
        let mut servers = Vec::from_iter(present.chain(absent));
        servers.sort_by_key(|server| server.role);
        let mut roles = Vec::from_iter(survey.roles().map(|(_, role_report)| role_report));
        roles.sort_by_key(|role_report| role_report.role);
        // On RADOS every server tells of the same pool.
        let space = roles.iter().find_map(|role_report| {
            let gauge = |name: &str| role_report.counters.get(name).copied();
            Some(Space { total: gauge("space_bytes")?, free: gauge("space_free_bytes")? })
        });
        let inodes =
            roles.iter().filter_map(|role_report| role_report.counters.get("inodes").copied());
        let inodes = inodes.reduce(u64::saturating_add);
        let clients =
            mounts::merge(roles.iter().flat_map(|role_report| role_report.mounts.iter().cloned()));

        let mut problems = of_servers(&servers);
        problems.extend(of_stores(survey));
        problems.extend(space.and_then(of_space));
        problems.extend(of_clients(&clients));
        Self { servers, space, inodes, clients, problems }
    }
}

/// One problem for all the roles that are in one state, as those of one process are.
fn of_servers(servers: &[RoleStatus]) -> Vec<Problem> {
    let is_first = |&(at, it): &(usize, &RoleStatus)| {
        servers[..at].iter().all(|other| other.state != it.state)
    };
    let problem = |(_, RoleStatus { state, .. }): (usize, &RoleStatus)| {
        let (severity, what, advice) = describe(state)?;
        let alike = servers.iter().filter(|other| other.state == *state);
        let roles = Vec::from_iter(alike.map(|other| other.role.to_string())).join(", ");
        Some(Problem { severity, kind: state.name(), text: format!("{roles}: {what}"), advice })
    };
    servers.iter().enumerate().filter(is_first).filter_map(problem).collect()
}

fn describe(state: &State) -> Option<(Severity, String, &'static str)> {
    use Severity::{Failure, Warning};
    Some(match state {
        State::Serving => return None,
        State::StandingIn => (
            Warning,
            "another share's server stands in".into(),
            "start its own, with \"kinfs serve --share N\"",
        ),
        State::Recovering => (
            Warning,
            "changes wait for the clients from before a restart".into(),
            "wait for one lease",
        ),
        State::Moving => {
            (Warning, "clients wait while a subtree moves".into(), "wait for \"kinfs pin\" to end")
        }
        State::Stuck => (
            Failure,
            format!("the server is over {REPORT_TIMEOUT:?} behind with its requests"),
            "check its load, and its disk or \"ceph status\"",
        ),
        State::CutOff => (
            Failure,
            format!("the server has had no heartbeat in Ceph for {LEADER_LEASE:?}"),
            "see \"ceph status\" on its machine",
        ),
        State::Failed(fault) => (
            Failure,
            format!("the store has failed: {}", printable(fault)),
            "repair that, and the server goes on; if it is damaged, stop it and run \"kinfs check\"",
        ),
        State::Silent(reason) => {
            (Failure, printable(reason), "check its machine and its log, or restart it")
        }
        State::Down => (Failure, "the server is down".into(), "start it with \"kinfs serve\""),
        State::Vacant => (
            Failure,
            "no server holds the role".into(),
            "start one with \"kinfs serve\", and its --rank or --share",
        ),
    })
}

fn of_stores(survey: &Survey) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (_, role_report) in survey.roles() {
        let (role, count) =
            (role_report.role, |name: &str| role_report.counters.get(name).copied());
        if count("metadata_full") == Some(1) {
            problems.push(Problem {
                severity: Severity::Failure,
                kind: "metadata-full",
                text: format!("{role}: the metadata's store is full, and new names are refused"),
                advice: "remove files, or make room on its disk or in its pool",
            });
        }
        let errors: u64 = ["metadata_errors", "data_errors"].into_iter().filter_map(count).sum();
        if errors > 0 {
            problems.push(Problem {
                severity: Severity::Failure,
                kind: "damage",
                text: format!("{role}: the store is damaged or failing (errors: {errors})"),
                advice: "the server's log names the files; stop it and run \"kinfs check\"",
            });
        }
    }
    problems
}

fn of_space(space: Space) -> Option<Problem> {
    let percent = Some(space.percent()).filter(|&percent| percent >= NEARLY_FULL)?;
    Some(Problem {
        severity: if percent >= FULL { Severity::Failure } else { Severity::Warning },
        kind: "space",
        text: format!("{percent}% of the space is used"),
        advice: "remove files, or enlarge the disk, the pool's quota or `size` in kinfs.toml",
    })
}

fn of_clients(clients: &[Mount]) -> Vec<Problem> {
    let enroll = "replace each file with a new one from \"kinfs enroll\"";
    let evict = "check those hosts; \"kinfs evict\" ends the session of one that is gone";
    let problem = |kind: &'static str, what: &str, advice: &'static str| {
        let concerned = clients.iter().filter(|it| it.state == kind || it.credential == kind);
        let hosts = BTreeSet::from_iter(concerned.map(|mount| mount.host.as_str()));
        let mut named = Vec::from_iter(hosts.iter().copied().take(MAX_NAMED)).join(", ");
        if hosts.len() > MAX_NAMED {
            named += &format!(" and {} more", hosts.len() - MAX_NAMED);
        }
        let (severity, text) = (Severity::Warning, format!("{what}: {named}"));
        (!hosts.is_empty()).then_some(Problem { severity, kind, text, advice })
    };
    let problems = [
        problem("away", "mounts are away", evict),
        problem("expiring", "credentials expire soon", enroll),
        problem("expired", "credentials have expired", enroll),
        problem("revoked", "credentials have been revoked", enroll),
    ];
    problems.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admin::{MissingRole, Report, RoleReport};

    fn kinds(survey: &Survey) -> Vec<(Severity, &'static str)> {
        Status::of(survey).problems.iter().map(|it| (it.severity, it.kind)).collect()
    }

    fn share_with(counters: &[(&str, u64)]) -> Survey {
        let mut role_report = RoleReport::new(Role::Share(0), State::Serving);
        role_report.counters.extend(counters.iter().map(|&(name, value)| (name.to_owned(), value)));
        let (address, pid, uptime_seconds, counters) = Default::default();
        let mut survey = Survey::default();
        survey.reports.push(Report {
            address,
            pid,
            uptime_seconds,
            counters,
            roles: vec![role_report],
        });
        survey
    }

    #[test]
    fn space_is_a_warning_before_it_is_a_failure() {
        let with = |free| kinds(&share_with(&[("space_bytes", 1000), ("space_free_bytes", free)]));
        assert_eq!(with(101), []);
        assert_eq!(with(100), [(Severity::Warning, "space")]);
        assert_eq!(with(10), [(Severity::Failure, "space")]);
    }

    #[test]
    fn a_store_that_refuses_names_or_has_had_errors_is_a_failure() {
        assert!(kinds(&share_with(&[("metadata_full", 0), ("data_errors", 0)])).is_empty());
        for (name, kind) in [("metadata_full", "metadata-full"), ("metadata_errors", "damage")] {
            assert_eq!(kinds(&share_with(&[(name, 1)])), [(Severity::Failure, kind)]);
        }
    }

    #[test]
    fn roles_in_one_state_are_one_problem() {
        let mut survey = share_with(&[]);
        let states = [(3, State::Vacant), (2, State::Down), (1, State::Vacant)];
        survey.missing.extend(states.map(|(number, state)| MissingRole {
            role: Role::Share(number),
            address: None,
            state,
        }));
        let texts = Vec::from_iter(Status::of(&survey).problems.into_iter().map(|it| it.text));
        let expected =
            ["share 1, share 3: no server holds the role", "share 2: the server is down"];
        assert_eq!(texts, expected);
    }
}
