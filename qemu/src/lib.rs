//! Small conveniences for processes and threads, for the cluster and for the programs that run in it.

use std::{
    env,
    fs::{self, File},
    net::{SocketAddr, TcpListener, TcpStream},
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{ensure, Context, Result};

/// How long a server may take to start.
pub const START_LIMIT: Duration = Duration::from_secs(60);

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        // These calls fail only if the process has ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The checkout in which this program was built.
pub fn checkout() -> Result<PathBuf> {
    let myself = env::current_exe()?;
    Ok(myself.ancestors().nth(3).context("this program is not in target/release")?.into())
}

/// Serves `store` at a free port of the cluster's host, and returns once the server listens.
pub fn serve(store: &Path, options: &[&str], log: &Path) -> Result<(Running, SocketAddr)> {
    let (address, file) = (TcpListener::bind("server:0")?.local_addr()?, File::create(log)?);
    let mut serve = Command::new("kinfs");
    serve.arg("serve").arg(store).args(["--listen", &address.to_string()]).args(options);
    serve.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
    let mut server = Running(serve.spawn().context("cannot run kinfs")?);
    let said = || fs::read_to_string(log).unwrap_or_default();
    let listens = wait_until(START_LIMIT, || {
        ensure!(server.0.try_wait()?.is_none(), "the server ended: {}", said());
        Ok(TcpStream::connect(address).is_ok())
    })?;
    ensure!(listens, "the server does not listen on {address}: {}", said());
    Ok((server, address))
}

/// Does `work` for all `items` at once, and gives the results in their order.
pub fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(items.into_iter().map(|item| scope.spawn(|| work(item))));
        threads.into_iter().map(|it| it.join().ok().context("a thread panicked")?).collect()
    })
}

/// Runs a program to its end and returns its output. A failure carries what it printed.
pub fn output(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output =
        command.stderr(Stdio::piped()).output().with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{} ({})",
        String::from_utf8_lossy(&output.stderr).trim(),
        output.status
    );
    Ok(output.stdout)
}

/// The status as a shell would report it.
pub fn shell_status(status: ExitStatus) -> u8 {
    status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)) as u8
}

/// Asks `done` until it says yes, and returns false if `limit` passes first.
pub fn wait_until(limit: Duration, mut done: impl FnMut() -> Result<bool>) -> Result<bool> {
    let start = Instant::now();
    while !done()? {
        if start.elapsed() > limit {
            return Ok(false);
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(true)
}

/// Takes a lock even after a panic elsewhere, so that the cluster can still report and end.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
