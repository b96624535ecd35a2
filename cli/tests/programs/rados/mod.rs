//! Servers on RADOS. Run these under `qemu/ceph`, with `--ignored`.

mod commands;
mod failover;
mod losses;

use crate::support::*;
use kinfs_proto::data::Reply;
use std::hash::{BuildHasher, RandomState};
use std::time::Instant;
use tokio::sync::RwLock;

/// The tests share this lock, other than one that breaks Ceph.
static CEPH: RwLock<()> = RwLock::const_new(());

/// The flags for a place of its own, where `changes` replace the usual values.
fn place(changes: &[(&str, &str)]) -> Vec<String> {
    let given = |name| std::env::var(name).expect("this test must run under qemu/ceph");
    let usual = [
        ("--ceph-conf", given("KINFS_CEPH_CONF")),
        ("--ceph-user", "kinfs".into()),
        ("--keyring", given("KINFS_CEPH_KEYRING")),
        ("--meta-pool", "kinfs-meta".into()),
        ("--data-pool", "kinfs-data".into()),
        ("--namespace", format!("test-{:x}", RandomState::new().hash_one(()))),
    ];
    let usual = usual.into_iter().filter(|(flag, _)| changes.iter().all(|(it, _)| it != flag));
    let all = usual.chain(changes.iter().map(|&(flag, value)| (flag, value.into())));
    all.flat_map(|(flag, value)| [flag.into(), value]).collect()
}

impl Rig {
    fn on_rados(flags: &[String]) -> Self {
        Self::new(&Vec::from_iter(flags.iter().map(String::as_str)))
    }

    /// Another copy of the cluster's directory, as on another machine.
    fn copy(&self) -> Self {
        let scratch = tempfile::TempDir::new().unwrap();
        let dir = scratch.path().join("copy");
        succeeds(std::process::Command::new("cp").arg("-a").arg(&self.dir).arg(&dir));
        Self::at(dir, scratch)
    }

    /// A server whose successor's grace period is short.
    fn serve_with_short_lease(&self, flags: &[&str]) -> Served {
        self.serve(&[&["--lease", "1"], flags].concat())
    }

    fn servers(&self) -> Vec<Value> {
        serde_json::from_str(&succeeds(self.command("servers").arg("--json"))).unwrap()
    }

    /// Waits until `server` is alive in each of `roles`.
    #[track_caller]
    fn await_holder(&self, server: &Served, roles: &[(&str, u8)]) {
        let (pid, start) = (server.process.id(), Instant::now());
        loop {
            let servers = self.servers();
            let holds = |&(kind, number): &(&str, u8)| {
                let entry = |it: &&Value| it["office"] == kind && it["number"] == number;
                servers.iter().find(entry).is_some_and(|it| it["pid"] == pid && it["alive"] == true)
            };
            if roles.iter().all(holds) {
                return;
            }
            assert!(start.elapsed() < Duration::from_secs(120), "not {pid}: {servers:?}");
        }
    }
}

const BOTH: &[(&str, u8)] = &[("rank", 0), ("share", 0)];

/// Makes a file that has `bytes`, through a mount that keeps nothing. Gives the ticket that it had.
async fn put(server: &Served, host: &Credential, name: &str, bytes: &[u8]) -> Ticket {
    let id = RandomState::new().hash_one(name) >> 1;
    let (mut meta, _) = mount(server, host, id).await;
    let ticket = create(&mut meta, name).await;
    let reply = Client::new(server, host, Channel::Data, id).await.write(ticket, 0, bytes).await;
    let (Reply::Accepted { allocated } | Reply::Synced { allocated }) = reply else {
        panic!("{reply:?}")
    };
    let written = Some(kinfs_proto::meta::Written { allocated, ..written(bytes.len() as u64) });
    meta.call(&Request::Release { ino: ticket.ino, written, writing: false }, &[]).await;
    ticket
}

async fn get(server: &Served, host: &Credential, name: &str) -> Vec<u8> {
    let (size, ticket) = look_up(&mut mount(server, host, 101).await.0, name).await;
    Client::new(server, host, Channel::Data, 101).await.read(ticket, 0, size as u32).await
}
