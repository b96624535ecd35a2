//! The user's checkout of xfstests, and the private copy of it that guests get.

use std::{collections::HashMap, fs, path::Path, process::Command};

use anyhow::{ensure, Context, Result};
use kinfs_cluster::output;

const PARTS: [&str; 5] = ["check", "common", "ltp", "src", "tests/generic"];
/// How `check` starts a test.
const START: &str = "exec ./$seq";
/// How `common/config` looks for a program.
const SEARCH: &str = "$(type -P ";
/// Where a guest has the host's programs.
const GUEST_PATH: [&str; 2] = ["/usr/sbin", "/usr/bin"];

/// The tests in `names`, or else the quick group.
pub fn choose(checkout: &Path, names: &[String]) -> Result<Vec<String>> {
    let list = fs::read_to_string(checkout.join("tests/generic/group.list")).ok();
    let list = list.filter(|_| checkout.join("ltp/fsx").exists()).with_context(|| {
        format!("{} is not a built checkout of xfstests; run \"make\" in one", checkout.display())
    })?;
    let mut quick = HashMap::new();
    for mut words in list.lines().filter(|line| !line.starts_with('#')).map(str::split_whitespace) {
        if let Some(number) = words.next() {
            quick.insert(format!("generic/{number}"), words.any(|group| group == "quick"));
        }
    }
    for name in names {
        ensure!(quick.contains_key(name), "there is no test {name}; name one like generic/001");
    }
    quick.retain(|name, quick| if names.is_empty() { *quick } else { names.contains(name) });
    let mut tests: Vec<_> = quick.into_keys().collect();
    tests.sort();
    Ok(tests)
}

/// Makes `xfstests.tar` in `state`: a copy that knows kinfs, and stops a test after `limit` seconds.
pub fn pack(checkout: &Path, state: &Path, limit: u32) -> Result<()> {
    let copy = state.join("xfstests");
    fs::create_dir(&copy)?;
    output(
        Command::new("cp").current_dir(checkout).args(["-RL", "--parents"]).args(PARTS).arg(&copy),
    )?;
    for directory in ["common", "tests/generic"] {
        for entry in fs::read_dir(copy.join(directory))? {
            let path = entry?.path();
            if path.is_file() && path.extension().is_none() {
                edit(&path, add_to_case)?;
            }
        }
    }
    let rc = copy.join("common/rc");
    fs::write(&rc, [fs::read(&rc)?, include_bytes!("../rc.sh").into()].concat())?;
    edit(&copy.join("common/config"), resolve_program)?;
    // Not every test starts with `#!`, and `timeout` would give such a one to `sh`.
    let limited = format!("exec timeout --verbose --kill-after 20 {limit} bash ./$seq");
    let changed = edit(&copy.join("check"), |line| {
        line.contains(START).then(|| line.replace(START, &limited))
    })?;
    ensure!(changed, "this version of xfstests starts tests in a new way; update tests/xfstests");
    let mut tar = Command::new("tar");
    tar.args(["--exclude=*.[cho]", "--owner=0", "--group=0", "--mode=a+rX", "-cf"]);
    output(tar.arg(copy.with_extension("tar")).arg("-C").arg(&copy).args(PARTS)).map(drop)
}

/// Replaces the lines for which `change` has another, and returns whether there were any.
fn edit(path: &Path, change: impl Fn(&str) -> Option<String>) -> Result<bool> {
    let old = fs::read(path)?;
    let mut new = Vec::new();
    for line in old.split_inclusive(|&byte| byte == b'\n') {
        let changed = str::from_utf8(line).ok().and_then(&change);
        new.extend(changed.as_ref().map_or(line, String::as_bytes));
    }
    if new != old {
        fs::write(path, &new)?;
    }
    Ok(new != old)
}

/// Makes a `case` treat kinfs as it does 9p, which has no device, mkfs or fsck either. Cases for
/// virtiofs alone would skip tests of access times and file handles, which kinfs has.
fn add_to_case(line: &str) -> Option<String> {
    let mut patterns = line.trim().strip_suffix(')')?.split('|');
    patterns.any(|pattern| pattern == "9p").then(|| format!("kinfs|{}", line.trim_start()))
}

/// Looks for a program now. Every test would otherwise fork for each of about a hundred.
fn resolve_program(line: &str) -> Option<String> {
    let (before, rest) = line.split_once(SEARCH)?;
    let (name, after) = rest.split_once(')')?;
    if name.contains(['$', ' ']) {
        return None;
    }
    let found = GUEST_PATH.iter().map(|at| Path::new(at).join(name)).find(|path| path.is_file());
    Some(format!("{before}{}{after}", found.unwrap_or_default().display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kinfs_joins_only_the_cases_of_9p() {
        assert_eq!(add_to_case("\ta|9p|b)\n").as_deref(), Some("kinfs|a|9p|b)\n"));
        assert_eq!(add_to_case("\ta|virtiofs)\n"), None);
        assert_eq!(add_to_case("# (as on 9p)\n"), None);
    }

    #[test]
    fn only_programs_with_literal_names_are_resolved() {
        assert_eq!(resolve_program("A=$(type -P env)\n").as_deref(), Some("A=/usr/bin/env\n"));
        assert_eq!(resolve_program("A=\"$(type -P no-such)\"").as_deref(), Some("A=\"\""));
        assert_eq!(resolve_program("A=$(type -P mkfs.$type)"), None);
    }
}
