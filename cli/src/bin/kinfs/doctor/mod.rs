//! `kinfs doctor`: whether this host can mount, and what to do if not.

mod host;
mod mounts;

use crate::screen::Screen;
use anyhow::{ensure, Result};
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

/// Prints the findings, and fails if any is a problem. Without a `named` server and credential it
/// checks those that are mounted or in `/etc/fstab`.
pub fn run(named: Option<(String, PathBuf)>, json: bool) -> Result<()> {
    let (wanted, mounted) = mounts::wanted(named);
    let mut findings = host::examine(mounted);
    findings.extend(mounts::examine(&wanted)?);
    let problems = findings.iter().filter(|it| it.verdict == Verdict::Problem).count();
    crate::screen::print(&match json {
        true => {
            format!("{}\n", serde_json::json!({ "problem_count": problems, "findings": findings }))
        }
        false => findings.iter().map(describe).collect(),
    })?;
    ensure!(problems == 0, "problems: {problems}");
    Ok(())
}

fn describe(Finding { check, verdict, text, fix }: &Finding) -> String {
    let verdict = match verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "warning",
        Verdict::Problem => "PROBLEM",
    };
    let screen = Screen::measure();
    let fix = fix.as_ref().map(|fix| screen.paragraph("", &format!("fix: {fix}")));
    screen.paragraph(verdict, &format!("{check}: {text}")) + &fix.unwrap_or_default()
}
