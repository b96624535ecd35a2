//! Asking every server of a cluster for its report, whether or not all of them answer.

use super::{Detail, Names, Post, Report, State};
use crate::admin::contact::{self, Contact};
use crate::admin::control::{Ask, MDS};
use crate::membership::{Ceph, View};
use crate::{config::directory::META, Cluster, Office, Settings};
use anyhow::Result;
use std::collections::{BTreeMap, BTreeSet};

/// An office that should be served, and of which no server has reported.
#[derive(Clone, Debug)]
pub struct Absence {
    /// Which.
    pub office: Office,
    /// Where its server was looked for, if that was over the network.
    pub address: Option<String>,
    /// `Silent`, `Down` or `Vacant`.
    pub state: State,
}

/// A cluster at one moment.
#[derive(Default)]
pub struct Survey {
    /// Of the processes that have answered.
    pub reports: Vec<Report>,
    /// What those leave out.
    pub absences: Vec<Absence>,
    /// Where the ranks are that are up.
    ranks: Vec<Contact>,
}

impl Survey {
    /// Every office that has been reported, with its process.
    pub fn posts(&self) -> impl Iterator<Item = (&Report, &Post)> {
        self.reports.iter().flat_map(|report| report.posts.iter().map(move |post| (report, post)))
    }

    fn has(&self, office: Office) -> bool {
        self.posts().any(|(_, post)| post.office == office)
    }
}

/// The way to a cluster's servers, for as many surveys as are wanted.
pub struct Watcher {
    cluster: Cluster,
    settings: Settings,
    ceph: Option<Ceph>,
}

/// What to say of an office that a server which may be running has not reported.
type Silences = BTreeMap<Contact, String>;

impl Cluster {
    /// Reads its settings, and on RADOS connects to Ceph.
    pub fn watch(&self) -> Result<Watcher> {
        Ok(Watcher { cluster: self.clone(), settings: self.settings()?, ceph: self.ceph()? })
    }
}

impl Watcher {
    /// Asks all servers at once. It fails only if Ceph cannot say where they are.
    pub fn survey(&self, detail: Detail) -> Result<Survey> {
        let view = self.ceph.as_ref().map(|ceph| View::of(&ceph.board)).transpose()?;
        let (mut survey, mut candidates) = (Survey::default(), contact::candidates(view.as_ref()));
        let mut silences = self.hear(&candidates, detail, &mut survey);
        let share = Office::Share(0);
        if let Some(address) = self.settings.iod.clone().filter(|_| !survey.has(share)) {
            // It may be on a machine of its own.
            let remote = [(share, Contact::Address(address))];
            silences.extend(self.hear(&remote, detail, &mut survey));
            candidates.retain(|it| *it != (share, Contact::Socket(MDS)));
            candidates.extend(remote);
        }
        for post in survey.reports.iter_mut().flat_map(|report| &mut report.posts) {
            let holder = view.as_ref().and_then(|view| view.holder(post.office));
            if post.state == State::Serving && holder.is_some_and(|holder| holder.deputy) {
                post.state = State::StandingIn;
            }
        }
        let missing = self.expected(&survey).into_iter().filter(|&office| !survey.has(office));
        survey.absences = missing.map(|office| absence(office, &candidates, &silences)).collect();
        Ok(survey)
    }

    fn hear(&self, whom: &[(Office, Contact)], detail: Detail, survey: &mut Survey) -> Silences {
        let contacts = BTreeSet::from_iter(whom.iter().map(|(_, contact)| contact.clone()));
        let asks = contacts.iter().map(|contact| (contact.clone(), Ask::Report(detail)));
        let answers = self.cluster.ask_each::<Report>(asks.collect());
        let mut silences = Silences::new();
        for (contact, answer) in contacts.into_iter().zip(answers) {
            match answer {
                Ok(Some(mut report)) => {
                    if let Contact::Address(address) = &contact {
                        report.address.clone_from(address);
                        // It may have won an office, and still be opening the store.
                        let late = format!("the server at {address} does not serve it yet");
                        silences.insert(contact.clone(), late);
                    }
                    let is_rank = |it: &Post| matches!(it.office, Office::Rank(_));
                    if report.posts.iter().any(|post| is_rank(post) && post.state.is_up()) {
                        survey.ranks.push(contact);
                    }
                    survey.reports.push(report);
                }
                Ok(None) => {}
                Err(error) => _ = silences.insert(contact, format!("{error:#}")),
            }
        }
        silences
    }

    /// The offices without which some client would wait.
    fn expected(&self, survey: &Survey) -> BTreeSet<Office> {
        // A separate I/O server's machine has no way to the metadata server.
        let only_iod = self.settings.iod.is_some() && !self.cluster.path(META).exists();
        let pinned = survey.posts().flat_map(|(_, post)| post.ranks.iter().copied());
        let ranks = (!only_iod).then_some(0).into_iter().chain(pinned).map(Office::Rank);
        ranks.chain((0..self.settings.shares()).map(Office::Share)).collect()
    }

    /// Names for the first [`kinfs_proto::limits::MAX_ROWS`] of `mounts` and of `files`, from the
    /// ranks that were up in `survey`.
    pub fn names(&self, survey: &Survey, mounts: &[u64], files: &[u64]) -> Names {
        if mounts.is_empty() && files.is_empty() {
            return Names::default();
        }
        let ask = || Ask::Names { mounts: mounts.into(), files: files.into() };
        let asks = survey.ranks.iter().map(|contact| (contact.clone(), ask()));
        let mut all = Names::default();
        // The next survey tells of a server that has stopped answering.
        for names in self.cluster.ask_each::<Names>(asks.collect()).into_iter().flatten().flatten()
        {
            all.hosts.extend(names.hosts);
            all.paths.extend(names.paths);
        }
        all
    }
}

fn absence(office: Office, candidates: &[(Office, Contact)], silences: &Silences) -> Absence {
    let own = Vec::from_iter(candidates.iter().filter(|it| it.0 == office).map(|it| &it.1));
    let address = own.iter().find_map(|contact| match contact {
        Contact::Address(address) => Some(address.clone()),
        Contact::Socket(_) => None,
    });
    let state = match own.iter().find_map(|&contact| silences.get(contact)) {
        Some(reason) => State::Silent(reason.clone()),
        None if own.is_empty() => State::Vacant,
        None => State::Down,
    };
    Absence { office, address, state }
}
