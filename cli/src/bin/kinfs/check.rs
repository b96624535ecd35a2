//! `kinfs check`.

use crate::owner::with_cluster;
use anyhow::Result;
use kinfs_program::report;
use kinfs_server::{Checked, Finding, Findings};
use serde_json::{json, Value};
use std::{fmt::Write, mem::take, path::Path};

/// The exit status for a store that is not clean, as that of `fsck`.
const UNCLEAN: i32 = 4;

/// Prints the findings, and exits unless the store is clean in the end.
pub fn run(dir: &Path, repair: bool, json: bool) -> Result<()> {
    let mut checked = with_cluster(dir, |it| it.check(repair))?;
    let advice = match checked.report.problems.count {
        0 => "kinfs cannot repair contents in Ceph",
        _ if repair => "restore it from a backup",
        _ => "run this again with --repair",
    };
    checked.report.problems.append(take(&mut checked.report.unrepairable));
    crate::screen::print(&if json {
        format!("{}\n", as_json(&checked))
    } else {
        as_text(&checked)
    })?;
    if checked.report.problems.count > 0 {
        report::fail(
            crate::screen::PROGRAM,
            &format!("{} is not clean; {advice}", dir.display()),
            UNCLEAN,
        );
    }
    Ok(())
}

fn path(finding: &Finding) -> Option<String> {
    finding.path.as_ref().map(|path| path.escape_ascii().to_string())
}

fn as_text(Checked { report, repaired }: &Checked) -> String {
    let mut text = String::new();
    for (label, findings) in
        [("repaired", repaired), ("problem", &report.problems), ("lost", &report.losses)]
    {
        for finding in &findings.listed {
            let path = path(finding).map(|path| format!(" \"{path}\"")).unwrap_or_default();
            let file = finding.ino.map(|ino| format!("inode {}{path}: ", ino.0));
            let _ = writeln!(text, "{label}: {}{}", file.unwrap_or_default(), finding.text);
        }
        if let unlisted @ 1.. = findings.count - findings.listed.len() as u64 {
            let _ = writeln!(text, "{label}: and {unlisted} more");
        }
    }
    let state = match report.problems.count {
        0 => "clean".into(),
        1 => "1 problem".into(),
        count => format!("{count} problems"),
    };
    text + &format!("{state}: {} inodes, {} bytes in objects\n", report.inodes, report.bytes)
}

fn as_json(Checked { report, repaired }: &Checked) -> Value {
    let list = |findings: &Findings| {
        Vec::from_iter(findings.listed.iter().map(|finding| {
            let (area, inode) = (finding.area.name(), finding.ino.map(|ino| ino.0.to_string()));
            json!({ "area": area, "inode": inode, "path": path(finding), "text": finding.text })
        }))
    };
    json!({
        "clean": report.problems.count == 0,
        "inodes": report.inodes,
        "bytes": report.bytes,
        "problems": list(&report.problems),
        "problem_count": report.problems.count,
        "repaired": list(repaired),
        "repaired_count": repaired.count,
        "lost": list(&report.losses),
        "lost_count": report.losses.count,
    })
}
