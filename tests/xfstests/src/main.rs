//! Runs xfstests on kinfs. This program boots a cluster with itself as the command, again if a
//! guest is lost, until every chosen test has a result.

mod guest;
mod results;
mod tree;

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, ExitCode, Stdio},
};

use anyhow::{ensure, Context, Result};
use clap::Parser;

use results::Results;

const MAX_EXCLUDED: usize = 10;

/// Runs xfstests in QEMU guests. A test that has a result is not run again, unless it is named.
#[derive(Parser)]
#[command(name = "kinfs-xfstests")]
struct Options {
    /// A checkout of xfstests that has been built. It is only read
    checkout: PathBuf,
    /// Such as generic/001 [default: the generic tests of the quick group]
    tests: Vec<String>,
    /// Forget these results first
    #[arg(long, value_parser = ["failed", "all"])]
    again: Option<String>,
    /// Seconds after which a test is stopped, and has failed
    #[arg(long, default_value_t = 1200, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// The guests' kernel
    #[arg(long, default_value = "stock", value_parser = ["stock", "debug"])]
    kernel: String,
    /// The cluster has been booted
    #[arg(long, hide = true)]
    inside: bool,
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("kinfs-xfstests: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<bool> {
    let (myself, root) = (env::current_exe()?, &kinfs_cluster::checkout()?);
    let results = Results::new(root.join("target/xfstests").join(&options.kernel))?;
    let excluded = exclusions(&root.join("tests/xfstests/excluded"))?;
    let mut tests = tree::choose(&options.checkout, &options.tests)?;
    if options.tests.is_empty() {
        tests.retain(|test| excluded.iter().all(|(name, _)| name != test));
    }
    if options.inside {
        guest::run_all(root, options, &results, results.missing(&tests))?;
        return Ok(true);
    }

    let all = !options.tests.is_empty() || options.again.as_deref() == Some("all");
    for test in &tests {
        if all || (options.again.is_some() && results.has_failed(test)) {
            results.forget(test)?;
        }
    }
    let (mut clean, mut left) = (true, results.missing(&tests).len());
    while left > 0 {
        println!("running {left} tests");
        let mut cluster = Command::new(root.join("qemu/cluster"));
        cluster.args(["--kernel", &options.kernel, "--"]).arg(&myself).arg("--inside");
        clean &= cluster.args(env::args_os().skip(1)).stdin(Stdio::null()).status()?.success();
        let before = std::mem::replace(&mut left, results.missing(&tests).len());
        if left == before {
            break;
        }
    }
    let passed = results.summarise(&tests, &excluded)?;
    ensure!(clean, "a cluster failed, or a guest's kernel logged trouble; see above");
    Ok(passed)
}

/// The excluded tests, with their reasons.
fn exclusions(path: &Path) -> Result<Vec<(String, String)>> {
    let text = fs::read_to_string(path).with_context(|| path.display().to_string())?;
    let mut excluded = Vec::new();
    for line in text.lines().map(str::trim).filter(|l| !l.is_empty() && !l.starts_with('#')) {
        let parts = line.split_once(char::is_whitespace);
        let (test, reason) =
            parts.with_context(|| format!("{line} is excluded without a reason"))?;
        excluded.push((test.into(), reason.trim().into()));
    }
    ensure!(excluded.len() <= MAX_EXCLUDED, "more than {MAX_EXCLUDED} tests are excluded");
    Ok(excluded)
}
