//! `kinfs doctor`: whether this host can mount, and what to do if not.

mod host;
mod mounts;

use anyhow::Result;
use kinfs_auth::printable;
use serde::Serialize;
use std::path::PathBuf;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    text: String,
    fix: Option<String>,
}

/// The name of a check.
#[derive(Clone, Copy)]
struct Check(&'static str);

impl Check {
    fn finds(self, verdict: Verdict, text: &str, fix: Option<&str>) -> Finding {
        Finding { check: self.0, verdict, text: printable(text), fix: fix.map(printable) }
    }

    fn ok(self, text: &str) -> Finding {
        self.finds(Verdict::Ok, text, None)
    }

    fn warning(self, text: &str, fix: &str) -> Finding {
        self.finds(Verdict::Warning, text, Some(fix))
    }

    fn problem(self, text: &str, fix: &str) -> Finding {
        self.finds(Verdict::Problem, text, Some(fix))
    }
}

/// Gives the report, and the number of problems in it. Without a `named` server and credential it
/// checks those that are mounted or in `/etc/fstab`.
pub fn examine(named: Option<(String, PathBuf)>, json: bool) -> Result<(String, usize)> {
    let (wanted, mounted) = mounts::wanted(named);
    let mut findings = host::examine(mounted);
    findings.extend(mounts::examine(&wanted)?);
    let problems = findings.iter().filter(|it| it.verdict == Verdict::Problem).count();
    let report = match json {
        true => format!("{}\n", serde_json::json!({ "problems": problems, "findings": findings })),
        false => findings.iter().map(describe).collect(),
    };
    Ok((report, problems))
}

fn describe(Finding { check, verdict, text, fix }: &Finding) -> String {
    let verdict = match verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "warning",
        Verdict::Problem => "PROBLEM",
    };
    let lines = [
        (format!("{verdict:9}{check:12}"), Some(text)),
        (format!("{:9}{:12}", "", "  fix:"), fix.as_ref()),
    ];
    lines.iter().filter_map(|(head, text)| Some(crate::screen::hang(head, (*text)?))).collect()
}
