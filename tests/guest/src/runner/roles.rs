//! Which process has which rank or share of a file system on RADOS.

use std::fs;

use serde_json::Value;

use crate::test::Test;

#[derive(Debug, PartialEq)]
pub struct Holder {
    pub pid: u64,
    pub address: String,
}

/// Whether the process has neither ended nor been paused.
fn runs(pid: u64) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status"));
    status.is_ok_and(|status| !["State:\tT", "State:\tZ"].iter().any(|it| status.contains(it)))
}

impl Test {
    /// For each role of this `kind`, which is "rank" or "share", the process that has it, if that
    /// runs.
    #[track_caller]
    fn holders(&self, kind: &str) -> Option<Vec<Holder>> {
        let json = self.host(r#"kinfs servers --json "$KINFS_DIR""#);
        let mut roles: Vec<Value> = serde_json::from_str(&json).expect("a JSON array");
        roles.retain(|it| it["office"] == kind);
        roles.sort_by_key(|it| it["number"].as_u64());
        let holder = |it: &Value| {
            let pid = it["pid"].as_u64().filter(|&pid| it["alive"] == true && runs(pid))?;
            Some(Holder { pid, address: it["address"].as_str()?.into() })
        };
        roles.iter().map(holder).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
    }

    /// Waits until processes that run have every role of this `kind`, and gives them by its number.
    #[track_caller]
    pub fn await_holders(&self, kind: &str) -> Vec<Holder> {
        let mut holders = None;
        self.until(&format!("each {kind} is served"), || {
            holders = self.holders(kind);
            holders.is_some()
        });
        holders.unwrap_or_default()
    }
}
