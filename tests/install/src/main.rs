//! Installs the Debian packages in clean guests that have systemd, and no checkout in sight. This
//! program boots them with itself as the command. Run it through `make install-test`.

mod host;
mod steps;

use std::{
    env, fs,
    path::Path,
    process::{Command, ExitCode, Stdio},
};

use anyhow::{bail, ensure, Context, Result};

fn main() -> Result<ExitCode> {
    let myself = env::current_exe()?;
    env::set_current_dir(kinfs_cluster::checkout()?)?;
    match &Vec::from_iter(env::args().skip(1))[..] {
        [inside] if inside == "--inside" => Ok(run_steps()),
        [systems] => boot(Path::new(systems), &myself).map(|()| ExitCode::SUCCESS),
        _ => bail!("usage: kinfs-install-test DIR, where the clean systems are kept"),
    }
}

fn run(command: &mut Command) -> Result<()> {
    let status = command.stdin(Stdio::null()).status().with_context(|| format!("{command:?}"))?;
    ensure!(status.success(), "{command:?} has failed: {status}");
    Ok(())
}

fn boot(systems: &Path, myself: &Path) -> Result<()> {
    run(Command::new("tests/install/debian").arg(systems).arg("target/deb"))?;
    let disks = tempfile::tempdir_in("/var/tmp")?;
    for entry in fs::read_dir(systems)? {
        run(Command::new("cp").arg("--sparse=always").arg(entry?.path()).arg(disks.path()))?;
    }
    for image in ["1.img", "2.img"] {
        let agent = "write target/release/kinfs-cluster /usr/local/sbin/kinfs-agent";
        let mut debugfs = Command::new("/usr/sbin/debugfs");
        debugfs.args(["-w", "-R", agent]).arg(disks.path().join(image));
        run(debugfs.stdout(Stdio::null()).stderr(Stdio::null()))?;
    }
    let mut cluster = Command::new("qemu/cluster");
    cluster.args(["--fs", "none", "--disks"]).arg(disks.path());
    run(cluster.arg("--").arg(myself).arg("--inside"))
}

/// Each step builds on those before, so the run ends with the first that fails.
fn run_steps() -> ExitCode {
    for (passed, (name, step)) in steps::STEPS.iter().enumerate() {
        if let Err(error) = step() {
            println!("test {name} ... FAILED\n{error:#}");
            host::SERVER.show_log();
            host::CLIENT.show_log();
            println!("test result: FAILED. {passed} passed; 1 failed");
            return ExitCode::FAILURE;
        }
        println!("test {name} ... ok");
    }
    println!("test result: ok. {} passed; 0 failed", steps::STEPS.len());
    ExitCode::SUCCESS
}
