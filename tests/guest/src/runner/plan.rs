//! Which tests run in which cluster, and in what order.

use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
};

use nix::unistd::geteuid;

use crate::suite::{Suite, FEW_HOLDS, SHORT_LEASE};
use crate::test::{Body, Conditions, Test};
use crate::{ldap, suites::*};

/// Tests kinfs in QEMU guests.
#[derive(clap::Parser)]
#[command(name = "kinfs-guest-tests")]
pub struct Options {
    /// Run only the tests whose names contain one of these
    filters: Vec<String>,
    /// Print the names of the tests, and run none
    #[arg(long)]
    pub list: bool,
    /// Ten times the rounds, and the faults under every policy
    #[arg(long)]
    long: bool,
    /// The guests' kernel
    #[arg(long, default_value = "stock", value_parser = ["stock", "debug"])]
    pub kernel: String,
    /// Where the servers keep things
    #[arg(long, default_value = "local", value_parser = ["local", "rados"])]
    pub store: String,
    /// Run the tests of this cluster, which has been booted
    #[arg(long, hide = true)]
    pub inside: Option<String>,
}

/// The size of a server's own disk, in MiB. It is sparse.
pub const DISK_SIZE: u32 = 4096;

/// Whether a cluster's server has a disk of its own, which can lose power and fill up.
#[derive(Clone, Copy, PartialEq)]
enum Disk {
    None,
    /// Where the server cannot have a disk, the cluster's tests run without its faults.
    Wanted,
    /// Where the server cannot have a disk, the cluster's tests are ignored.
    Needed,
}

pub struct Cluster {
    pub name: &'static str,
    pub policy: &'static str,
    pub guests: u8,
    pub mount_options: &'static str,
    /// The MiB that a guest may use, if not all. The debug kernel needs far more.
    pub memory: Option<u32>,
    /// The processors of each guest, if that is not left to `qemu/cluster`.
    pub processors: Option<u8>,
    /// A script in the checkout that fetches what its tests need, before it boots.
    pub set_up: Option<&'static str>,
    disk: Disk,
    /// Options of `qemu/cluster` for more OSDs and servers. With any, it exists only on RADOS.
    pub at_scale: Option<&'static str>,
    /// Without inline files, the same tests of small files prove the path through the I/O server.
    inline_files: bool,
    /// Whether the server has [`SHORT_LEASE`] and [`FEW_HOLDS`].
    tight: bool,
    /// Whether the server has the short lease alone. Dead guests would keep all of so few holds.
    short_lease: bool,
    only_long: bool,
    suites: &'static [&'static [Suite]],
}

/// Counts of messages come first, while nothing is left over to be given back.
const EVERY_POLICY: &[Suite] = &[
    traffic::ALL,
    pages::ALL,
    coherence::ALL,
    sharing::ALL,
    locks::ALL,
    holds::EVICTION,
    descriptors::ALL,
];
const FAULTS: &[Suite] = &[holds::LIMIT, faults::ALL];
/// Nothing can follow the loss of a guest.
const LAST: &[Suite] = &[crash::ALL];

/// A spare for each kind of server. The faults at scale count on these numbers.
const REDUNDANT: &str = "--osds 3 --standby --io-servers 2";
const RANKS: &str = "--ranks 3";

const CAPPED: &str = "--size caps only the local store; see the suite ceph";
/// The tests that have no meaning on RADOS, and why.
const LOCAL_ONLY: &[(&str, &str)] = &[
    ("a_full_file_system_says_so_and_can_be_read_and_emptied", CAPPED),
    ("a_full_store_fails_the_write_and_keeps_what_it_accepted", CAPPED),
    ("a_full_store_fails_a_mapping_at_its_fault", CAPPED),
    ("a_full_store_takes_writes_into_a_files_own_space_without_a_request_each", CAPPED),
    ("space_that_one_host_was_promised_and_does_not_use_goes_to_another", CAPPED),
    ("a_copy_that_runs_out_of_space_leaves_nothing_beyond_the_size", CAPPED),
    ("df_shows_a_removed_file_as_free_at_once", CAPPED),
    ("a_removed_files_space_can_be_used_at_once", CAPPED),
    ("small_files_fill_a_file_system_and_give_the_space_back", CAPPED),
    ("damage_is_eio_for_that_file_and_is_logged_with_its_path", "Ceph mends damage by itself"),
    (
        "a_failed_metadata_store_is_eio_until_it_works_again_and_loses_nothing",
        "it limits local files",
    ),
    ("a_second_server_on_one_store", "on RADOS it is a standby; see the suite failover"),
];

/// The tests that do not run on the debug kernel, and why.
const STOCK_ONLY: &[(&str, &str)] = &[
    ("a_recall_waits_for_a_direct_read_into_a_mapping", "that kernel has no null_blk"),
    ("the_nfs_server_acknowledges_no_name_that_is_not_stable", "that kernel has no NFS"),
    (
        "random_faults_that_spare_the_writers_lose_nothing_at_all",
        "three busy guests with KASAN may be too slow to keep their leases",
    ),
    (
        "a_crowd_reads_a_cold_file_from_the_server_about_once",
        "four busy guests with KASAN are slow holders, whom readers rightly pass over",
    ),
];

pub const CLUSTERS: &[Cluster] = &[
    Cluster::of(
        "adaptive",
        &[
            &[traffic::NOTIFY],
            EVERY_POLICY,
            &[policy::ALL, basics::ALL, work::ALL, posix::ALL, contents::ALL],
            &[prefetch::ALL, walks::ALL, deferred::ALL, inline::ALL, deferred::FAULTS],
            &[space::ALL, mappings::PINS, recalls::ALL, stability::ORDER, cgroups::ALL],
            &[monitoring::ALL],
            &[mounts::ALL, access::ALL, bad_input::ALL, storage::ALL, releases::ALL],
            &[lifecycle::ALL],
            LAST,
        ],
    ),
    Cluster {
        mount_options: "encrypt=metadata",
        inline_files: false,
        ..Cluster::of("notify", &[&[traffic::NOTIFY], EVERY_POLICY, LAST])
    },
    Cluster::of("revalidate", &[&[traffic::REVALIDATE], EVERY_POLICY, LAST]),
    Cluster {
        only_long: false,
        suites: &[&[deferred::IDLE], FAULTS, &[outages::ALL, salvage::ALL, mappings::OUTAGE]],
        ..Cluster::faults("faults", "adaptive")
    },
    Cluster::faults("faults_notify", "notify"),
    Cluster::faults("faults_revalidate", "revalidate"),
    Cluster {
        name: "four",
        guests: 4,
        mount_options: "encrypt=metadata",
        ..Cluster::of("adaptive", &[&[peers::ALL, peer_faults::ALL, peer_faults::LAST]])
    },
    Cluster {
        name: "scarce",
        memory: Some(160),
        mount_options: "encrypt=metadata",
        ..Cluster::of("adaptive", &[&[low_memory::ALL]])
    },
    Cluster {
        name: "mock",
        guests: 1,
        ..Cluster::of("notify", &[&[false_replies::ALL, false_names::ALL, bad_frames::ALL]])
    },
    Cluster {
        name: "hosts",
        processors: Some(2),
        set_up: Some(ldap::UNPACK),
        ..Cluster::of(
            "adaptive",
            &[&[owners::ALL, descriptors::CROSSING, defaults::ALL, renames::ALL, clocks::ALL]],
        )
    },
    Cluster { name: "outside", ..Cluster::of("adaptive", &[&[conformance::ALL]]) },
    Cluster {
        name: "disk",
        disk: Disk::Needed,
        processors: Some(2),
        ..Cluster::of("adaptive", &[&[hardware::ALL, stability::POWER]])
    },
    Cluster {
        disk: Disk::Wanted,
        short_lease: false,
        only_long: false,
        ..Cluster::chaos("chaos_lossless", &[&[chaos::SHORT]])
    },
    Cluster { disk: Disk::Wanted, ..Cluster::chaos("chaos", &[&[chaos::ALL]]) },
    Cluster {
        name: "redundant",
        at_scale: Some(REDUNDANT),
        short_lease: true,
        mount_options: "encrypt=metadata",
        ..Cluster::of("adaptive", &[&[failover::ALL, ceph::ALL]])
    },
    Cluster {
        at_scale: Some(REDUNDANT),
        ..Cluster::chaos("chaos_redundant", &[&[chaos::REDUNDANT]])
    },
    Cluster {
        name: "ranks",
        at_scale: Some(RANKS),
        short_lease: true,
        mount_options: "encrypt=metadata",
        ..Cluster::of("adaptive", &[&[ranks::ALL]])
    },
    Cluster { at_scale: Some(RANKS), ..Cluster::chaos("chaos_ranks", &[&[chaos::RANKS]]) },
    // Emulated encryption would take most of the time.
    Cluster {
        name: "long_clear",
        only_long: true,
        mount_options: "encrypt=metadata",
        ..Cluster::of("adaptive", &[&[endurance::FSX]])
    },
    Cluster {
        name: "long",
        only_long: true,
        ..Cluster::of("adaptive", &[&[endurance::ALL, access::LONG, outages::LONG]])
    },
];

impl Cluster {
    const fn of(policy: &'static str, suites: &'static [&'static [Suite]]) -> Self {
        Self {
            name: policy,
            policy,
            guests: 2,
            mount_options: "",
            memory: None,
            processors: None,
            set_up: None,
            disk: Disk::None,
            at_scale: None,
            inline_files: true,
            tight: false,
            short_lease: false,
            only_long: false,
            suites,
        }
    }

    const fn faults(name: &'static str, policy: &'static str) -> Self {
        Self { name, tight: true, only_long: true, ..Self::of(policy, &[FAULTS]) }
    }

    const fn chaos(name: &'static str, suites: &'static [&'static [Suite]]) -> Self {
        Self {
            name,
            guests: crate::chaos::GUESTS,
            processors: Some(2),
            short_lease: true,
            only_long: true,
            ..Self::of("adaptive", suites)
        }
    }

    pub fn serve_options(&self) -> String {
        let lease = format!(" --lease {SHORT_LEASE}");
        let limits = match (self.tight, self.short_lease) {
            (true, _) => format!("{lease} --max-holds {FEW_HOLDS}"),
            (false, true) => lease,
            (false, false) => String::new(),
        };
        let inline = if self.inline_files { "" } else { " --inline-files off" };
        format!("--policy {}{inline}{limits}", self.policy)
    }

    pub fn has_disk(&self, options: &Options) -> bool {
        self.disk != Disk::None && obstacle_to_disk(options).is_none()
    }

    fn obstacle(&self, name: &str, options: &Options) -> Option<&'static str> {
        let no_disk = obstacle_to_disk(options).filter(|_| self.disk == Disk::Needed);
        no_disk.or_else(|| obstacle(name, options))
    }

    /// The tests that `options` ask for and that can run, with their full names.
    pub fn chosen(&self, options: &Options) -> Vec<(String, Body)> {
        let asked = self.asked(options).into_iter();
        asked.filter(|(name, _)| self.obstacle(name, options).is_none()).collect()
    }

    /// Runs the chosen tests in this cluster, which has been booted.
    pub fn run_tests(&self, options: &Options) {
        let scale = if options.long { 10 } else { 1 };
        let conditions = Conditions {
            policy: self.policy,
            on_rados: options.store == "rados",
            has_disk: self.has_disk(options),
            scale,
            slowdown: scale as u32 * if options.kernel == "debug" { 5 } else { 1 },
        };
        Test::run_all(self.chosen(options), &conditions);
    }

    /// The names of the tests that are asked for and cannot run, with the reasons.
    pub fn left_out(&self, options: &Options) -> Vec<(String, &'static str)> {
        let asked = self.asked(options).into_iter();
        asked.filter_map(|(name, _)| self.obstacle(&name, options).map(|why| (name, why))).collect()
    }

    fn asked(&self, options: &Options) -> Vec<(String, Body)> {
        let mut tests = Vec::new();
        for suite in self.suites.iter().copied().flatten() {
            let module = suite.module.rsplit("::").next().unwrap_or_default();
            let named = |&(name, body)| (format!("{}::{module}::{name}", self.name), body);
            tests.extend(suite.tests.iter().map(named));
        }
        let filters = &options.filters;
        tests.retain(|(name, _)| {
            (options.long || !self.only_long)
                && (self.memory.is_none() || options.kernel == "stock")
                && (self.at_scale.is_none() || options.store == "rados")
                && (filters.is_empty() || filters.iter().any(|filter| name.contains(filter)))
        });
        tests
    }
}

/// Why the server cannot have a disk of its own. In a user namespace, whose root may not mount
/// one, the device belongs to somebody else.
fn obstacle_to_disk(options: &Options) -> Option<&'static str> {
    let owned_by_root = |status: fs::Metadata| status.uid() == 0;
    let control = File::options().write(true).open("/dev/loop-control");
    if options.store != "local" {
        Some("on RADOS the server has no disk")
    } else if !geteuid().is_root() || !control.and_then(|it| it.metadata()).is_ok_and(owned_by_root)
    {
        Some("the server's own disk needs root and loop devices")
    } else {
        None
    }
}

fn obstacle(name: &str, options: &Options) -> Option<&'static str> {
    let lists = [(LOCAL_ONLY, options.store != "local"), (STOCK_ONLY, options.kernel != "stock")];
    let mut barred = lists.into_iter().filter(|&(_, applies)| applies).flat_map(|(list, _)| list);
    barred.find(|(test, _)| name.rsplit("::").next() == Some(test)).map(|&(_, reason)| reason)
}
