//! `kinfs`: makes, serves and inspects a cluster.

mod attribute;
mod backup;
mod check;
mod clients;
mod doctor;
mod explain;
mod figures;
mod filter;
mod ids;
mod mount_metrics;
mod owner;
mod pin;
mod policy;
mod progress;
mod scope;
mod screen;
mod serve;
mod servers;
mod stats;
mod status;
mod table;
mod top;

use anyhow::Result;
use kinfs_auth::{Access, HOST_VALIDITY};
use kinfs_cli::arguments::{Command, Enroll};
use kinfs_program::report;
use kinfs_server::Cluster;
use owner::{as_owner, with_cluster};
use rustix::fs::{fchmod, fstat, FileType, Mode};
use screen::{print, PROGRAM};
use std::io;
use std::os::unix::ffi::OsStringExt;

/// Unlike the C library's allocator, this one gives memory back to the host when the caches shrink,
/// and one thread can use what another has freed.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const FAILED: i32 = 1;
const MISUSED: i32 = 2;

fn main() {
    report::exit_on_panic(PROGRAM, FAILED);
    let command: Command = report::parse_arguments(PROGRAM, MISUSED);
    if let Err(error) = run(command).and_then(|output| print(&output).map(drop)) {
        report::fail(PROGRAM, &format!("{error:#}"), FAILED);
    }
}

/// Runs `command`, and gives the text that is still to be printed.
fn run(command: Command) -> Result<String> {
    match command {
        Command::Init { dir, size, ceph } => as_owner(&dir, || match ceph.placement() {
            Some(placement) => Cluster::init_in(&dir, &placement).map(|_| String::new()),
            None => Cluster::init(&dir, size).map(|_| String::new()),
        }),
        Command::Servers { json, dir } => servers::list(&dir, json),
        Command::Serve(arguments) => serve::run(arguments).map(|()| String::new()),
        Command::Status { json, path } => match status::run(path.as_deref(), json) {
            Ok(health) => std::process::exit(health),
            Err(error) => Err(error),
        },
        Command::Top(arguments) => top::run(arguments).map(|()| String::new()),
        Command::Explain { json, path } => explain::show(&path, json),
        Command::Doctor { json, server, credential } => {
            doctor::run(server.zip(credential), json).map(|()| String::new())
        }
        Command::Enroll(arguments) => enroll(arguments),
        Command::Check { dir, repair, json } => {
            check::run(&dir, repair, json).map(|()| String::new())
        }
        Command::Clients { json, dir } => clients::list(&dir, json),
        Command::Evict { json, dir, target } => clients::evict(&dir, &target, json),
        Command::Revoke(arguments) => clients::revoke(arguments),
        Command::Backup { dir, file, filter, shown } => {
            backup::take(&dir, &file, filter.as_deref(), shown)
        }
        Command::Restore { file, dir, shown, ceph } => {
            backup::restore(&file, &dir, ceph.placement(), shown)
        }
        Command::Stats(arguments) => stats::show(arguments),
        Command::Policy { json, path, policy } => policy::show_or_pin(&path, policy, json),
        Command::Ids(arguments) => ids::run(arguments),
        Command::Pin { json, path, rank } => pin::show_or_pin(&path, rank, json),
    }
}

fn enroll(arguments: Enroll) -> Result<String> {
    let Enroll { dir, host, subtree, read_only, root_squash, valid_for } = arguments;
    let access = Access { name: host, subtree: subtree.into_vec(), read_only, root_squash };
    let validity = valid_for.unwrap_or(HOST_VALIDITY);
    let credential = with_cluster(&dir, |cluster| cluster.enroll_for(access, validity))?;
    // The shell has made the file, most likely for all to read, and a private key is to go in it.
    let out = io::stdout();
    if fstat(&out).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file())
        && fchmod(&out, Mode::RUSR | Mode::WUSR).is_err()
    {
        report::warn(PROGRAM, "cannot make the credential's file private");
    }
    Ok(credential)
}
