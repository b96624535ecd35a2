//! Work that other people's programs do, in a guest. Each gives its seconds, and checks the result.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

use anyhow::{ensure, Context, Result};
use serde_json::Value;

use super::fixtures::{FILES, ORIGINALS, PACKAGES};

/// Makes an archive that depends only on names and contents.
pub const PACK: &str =
    "tar --sort=name --mtime=@1000000000 --owner=0 --group=0 --mode=755 --numeric-owner -cf";
/// fio's options for the file for random reads and writes.
const RANDOM: &str = "--filename=random --bs=4k --size=32M --verify=pattern --verify_pattern=%o --verify_state_save=0";
const RANDOM_CALLS: u64 = 500;
const FSYNCS: u64 = 100;

/// Runs `command`, and gives its seconds and its output.
fn run(dir: &Path, command: &mut Command) -> Result<(f64, String)> {
    let began = Instant::now();
    let output = command.current_dir(dir).stdin(Stdio::null()).output()?;
    let (seconds, said) = (began.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "{command:?}: {}: {said:.1000}", output.status);
    Ok((seconds, String::from_utf8_lossy(&output.stdout).into()))
}

fn words(dir: &Path, line: &str) -> Result<(f64, String)> {
    let mut words = line.split_whitespace();
    run(dir, Command::new(words.next().context("no program")?).args(words))
}

pub fn shell(dir: &Path, text: &str) -> Result<String> {
    Ok(run(dir, Command::new("bash").args(["-ec", text]))?.1)
}

fn lines(dir: &Path, line: &str, expected: usize) -> Result<f64> {
    let (seconds, output) = words(dir, line)?;
    let count = output.lines().count();
    ensure!(count == expected, "{line} has printed {count} lines, and not {expected}");
    Ok(seconds)
}

pub fn list(dir: &Path) -> Result<f64> {
    lines(dir, "ls -l list", FILES + 1)
}

pub fn find(dir: &Path, tree: &str) -> Result<f64> {
    lines(dir, &format!("find {tree} -type f -size +0"), FILES)
}

pub fn git_status(dir: &Path) -> Result<f64> {
    lines(dir, "git -C git status --porcelain", 0)
}

pub fn pack(dir: &Path, tree: &str) -> Result<f64> {
    let (seconds, _) = words(dir, &format!("{PACK} /tmp/packed.tar -C {tree} ."))?;
    let same = fs::read("/tmp/packed.tar")? == fs::read(format!("{ORIGINALS}/tree.tar"))?;
    ensure!(same, "{tree} is not what was stored");
    Ok(seconds)
}

pub fn unpack(dir: &Path, tree: &str) -> Result<()> {
    fs::create_dir(dir.join(tree))?;
    words(dir, &format!("tar --no-same-owner -xf {ORIGINALS}/tree.tar -C {tree}")).map(drop)
}

pub fn remove(dir: &Path, tree: &str) -> Result<()> {
    words(dir, &format!("rm -r {tree}")).map(drop)
}

/// Times imports, without the interpreter's start or the modules of other packages that these need.
pub fn import(dir: &Path) -> Result<f64> {
    let program = format!(
        "import sys, time
modules = 'email.mime.multipart email.parser email.policy json logging.handlers http.client \
urllib.parse xml.dom.minidom xml.etree.ElementTree xml.sax html.parser concurrent.futures'.split()
ours = lambda: [name for name in sys.modules if name.split('.')[0] in '{PACKAGES}'.split()]
for name in modules: __import__(name)
for name in ours(): del sys.modules[name]
sys.path.insert(0, sys.argv[1])
began = time.perf_counter()
for name in modules: __import__(name)
print(time.perf_counter() - began)
assert all(sys.modules[name].__file__.startswith(sys.argv[1]) for name in ours())"
    );
    let mut python = Command::new("python3");
    Ok(run(Path::new("/"), python.args(["-ISB", "-c", &program]).arg(dir.join("python")))?
        .1
        .trim()
        .parse()?)
}

/// The seconds that fio has spent on so many `calls` in one `direction`.
fn fio(dir: &Path, options: &str, (direction, calls): (&str, u64)) -> Result<f64> {
    let common =
        "fio --name=job --output-format=json --fallocate=none --clocksource=clock_gettime --thread";
    let (_, output) = words(dir, &format!("{common} {RANDOM} --io_size={}k {options}", 4 * calls))?;
    let report: Value = serde_json::from_str(&output[output.find('{').unwrap_or(0)..])?;
    let done = &report["jobs"][0][direction];
    ensure!(
        done["total_ios"] == calls,
        "fio has made {} calls, and not {calls}",
        done["total_ios"]
    );
    Ok(done["runtime"].as_f64().context("fio has no time")? / 1e3)
}

pub fn lay_out(dir: &Path) -> Result<()> {
    // fio's pattern `%o` is each page's offset, over and over.
    let page = |offset: u64| offset.to_le_bytes().repeat(512);
    Ok(fs::write(
        dir.join("random"),
        (0..32 << 20).step_by(4096).map(page).collect::<Vec<_>>().concat(),
    )?)
}

pub fn random_reads(dir: &Path) -> Result<f64> {
    fio(dir, "--rw=randread", ("read", RANDOM_CALLS))
}

/// Times random writes up to `fsync`. They leave the file as it was.
pub fn random_writes(dir: &Path) -> Result<f64> {
    fio(dir, "--rw=randwrite --end_fsync=1", ("write", RANDOM_CALLS))
}

pub fn fsyncs(dir: &Path) -> Result<f64> {
    fio(dir, "--rw=write --fsync=1", ("write", FSYNCS))
}

/// The seconds for each MB, with one client.
pub fn dbench(dir: &Path, name: &str) -> Result<f64> {
    fs::create_dir(dir.join(name))?;
    let (_, output) = words(dir, &format!("dbench -t 4 --skip-cleanup -D {name} 1"))?;
    let rate = output.lines().find_map(|line| line.strip_prefix("Throughput ")?.split(' ').next());
    ensure!(!output.contains("ERROR"), "dbench has met an error");
    Ok(1.0 / rate.context("dbench has no result")?.parse::<f64>()?)
}

/// The seconds of mdtest's four phases, each up to `sync`. Starting MPI takes longer than those
/// may.
pub fn mdtest(dir: &Path, program: &Path) -> Result<f64> {
    let options = format!("-F -w 1024 -e 1024 -X -Y -n {FILES} -d mdtest");
    let (_, output) = run(dir, Command::new(program).args(options.split(' ')))?;
    let rate = |line: &str| {
        line.trim().strip_prefix("File ")?.split_whitespace().find_map(|word| word.parse().ok())
    };
    let rates: Vec<f64> = output.lines().filter_map(rate).collect();
    ensure!(rates.len() == 4, "mdtest has no result");
    Ok(rates.iter().map(|rate| FILES as f64 / rate).sum())
}
