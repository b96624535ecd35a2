//! Asking every server of a cluster for its report, whether or not all of them answer.

use super::contact::{self, Contact, Contacts};
use super::protocol::{Command, MDS};
use super::{Detail, Names, Report, RoleReport, State};
use crate::config::{ClusterDir, Settings, META};
use crate::membership::Role;
use anyhow::Result;
use std::collections::{BTreeMap, BTreeSet};

/// A role that should be served, and of which no server has reported.
#[derive(Clone, Debug)]
pub struct MissingRole {
    /// The role.
    pub role: Role,
    /// Where the role's server was looked for, if that was over the network.
    pub address: Option<String>,
    /// Why the role is missing: `Silent`, `Down` or `Vacant`.
    pub state: State,
}

/// A cluster at one moment.
#[derive(Default)]
pub struct Survey {
    /// The reports of the processes that have answered.
    pub reports: Vec<Report>,
    /// The roles that the reports leave out.
    pub missing: Vec<MissingRole>,
    /// Where the ranks are that are up.
    ranks: Vec<Contact>,
}

impl Survey {
    /// Every role that has been reported, with its process.
    pub fn roles(&self) -> impl Iterator<Item = (&Report, &RoleReport)> {
        self.reports
            .iter()
            .flat_map(|report| report.roles.iter().map(move |role_report| (report, role_report)))
    }

    fn has(&self, role: Role) -> bool {
        self.roles().any(|(_, role_report)| role_report.role == role)
    }
}

/// The way to a cluster's servers, for as many surveys as are wanted.
pub struct Monitor {
    cluster: ClusterDir,
    settings: Settings,
    contacts: Contacts,
}

/// For each server that may be running, the reason to give if it has not reported one of its roles.
type Failures = BTreeMap<Contact, String>;

impl Monitor {
    pub(super) fn of(cluster: &ClusterDir) -> Result<Self> {
        let (settings, contacts) = (cluster.settings()?, Contacts::of(cluster)?);
        Ok(Self { cluster: cluster.clone(), settings, contacts })
    }

    /// Asks all servers at once. It fails only if Ceph cannot say where they are.
    pub fn survey(&self, detail: Detail) -> Result<Survey> {
        let map = self.contacts.cluster_map()?;
        let (mut survey, mut candidates) = (Survey::default(), contact::candidates(map.as_ref()));
        let mut failures = self.collect_reports(&candidates, detail, &mut survey);
        let share = Role::Share(0);
        if let Some(address) = self.settings.iod.clone().filter(|_| !survey.has(share)) {
            // The I/O server may be on a machine of its own.
            let remote = [(share, Contact::Address(address))];
            failures.extend(self.collect_reports(&remote, detail, &mut survey));
            candidates.retain(|it| *it != (share, Contact::Socket(MDS)));
            candidates.extend(remote);
        }
        for role_report in survey.reports.iter_mut().flat_map(|report| &mut report.roles) {
            let holder = map.as_ref().and_then(|map| map.holder(role_report.role));
            if role_report.state == State::Serving && holder.is_some_and(|holder| holder.stand_in) {
                role_report.state = State::StandingIn;
            }
        }
        let missing = self.expected(&survey).into_iter().filter(|&role| !survey.has(role));
        survey.missing = missing.map(|role| missing_role(role, &candidates, &failures)).collect();
        Ok(survey)
    }

    fn collect_reports(
        &self,
        whom: &[(Role, Contact)],
        detail: Detail,
        survey: &mut Survey,
    ) -> Failures {
        let contacts = BTreeSet::from_iter(whom.iter().map(|(_, contact)| contact.clone()));
        let asks = contacts.iter().map(|contact| (contact.clone(), Command::Report(detail)));
        let answers = self.contacts.ask_each::<Report>(asks.collect());
        let mut failures = Failures::new();
        for (contact, answer) in contacts.into_iter().zip(answers) {
            match answer {
                Ok(Some(mut report)) => {
                    if let Contact::Address(address) = &contact {
                        report.address.clone_from(address);
                        // The server may have won a role, and still be opening the store.
                        let late = format!("the server at {address} does not serve it yet");
                        failures.insert(contact.clone(), late);
                    }
                    let is_rank = |it: &RoleReport| matches!(it.role, Role::Rank(_));
                    if report
                        .roles
                        .iter()
                        .any(|role_report| is_rank(role_report) && role_report.state.is_up())
                    {
                        survey.ranks.push(contact);
                    }
                    survey.reports.push(report);
                }
                Ok(None) => {}
                Err(error) => _ = failures.insert(contact, format!("{error:#}")),
            }
        }
        failures
    }

    /// The roles without which some client would wait.
    fn expected(&self, survey: &Survey) -> BTreeSet<Role> {
        // A separate I/O server's machine has no way to the metadata server.
        let only_iod = self.settings.iod.is_some() && !self.cluster.path(META).exists();
        let pinned = survey.roles().flat_map(|(_, role_report)| role_report.ranks.iter().copied());
        let ranks = (!only_iod).then_some(0).into_iter().chain(pinned).map(Role::Rank);
        ranks.chain((0..self.settings.shares()).map(Role::Share)).collect()
    }

    /// Names for the first [`crate::limits::MAX_ROWS`] of `mounts` and of `files`, from the
    /// ranks that were up in `survey`.
    pub fn names(&self, survey: &Survey, mounts: &[u64], files: &[u64]) -> Names {
        if mounts.is_empty() && files.is_empty() {
            return Names::default();
        }
        let ask = || Command::Names { mounts: mounts.into(), files: files.into() };
        let asks = survey.ranks.iter().map(|contact| (contact.clone(), ask()));
        let mut all = Names::default();
        // The next survey tells of a server that has stopped answering.
        for names in self.contacts.ask_each::<Names>(asks.collect()).into_iter().flatten().flatten()
        {
            all.hosts.extend(names.hosts);
            all.paths.extend(names.paths);
        }
        all
    }
}

fn missing_role(role: Role, candidates: &[(Role, Contact)], failures: &Failures) -> MissingRole {
    let own = Vec::from_iter(candidates.iter().filter(|it| it.0 == role).map(|it| &it.1));
    let address = own.iter().find_map(|contact| match contact {
        Contact::Address(address) => Some(address.clone()),
        Contact::Socket(_) => None,
    });
    let state = match own.iter().find_map(|&contact| failures.get(contact)) {
        Some(reason) => State::Silent(reason.clone()),
        None if own.is_empty() => State::Vacant,
        None => State::Down,
    };
    MissingRole { role, address, state }
}
