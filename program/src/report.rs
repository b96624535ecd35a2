//! How the programs fail: with one line that names the cause.

use clap::error::ErrorKind;
use kinfs_auth::printable;
use std::io::Write;

/// Prints `PROGRAM: TEXT` as one line, and exits.
pub fn fail(program: &str, text: &str, status: i32) -> ! {
    let line = format!("{program}: {}\n", printable(text.trim()));
    // If standard error is gone, the status still tells.
    let _ = std::io::stderr().write_all(line.as_bytes());
    std::process::exit(status)
}

/// Prints `PROGRAM: warning: TEXT` as one line.
pub fn warn(program: &str, text: &str) {
    let _ = writeln!(std::io::stderr(), "{program}: warning: {}", printable(text));
}

/// Makes a panic on any thread end the whole process, which is safe, where half a server is not.
pub fn exit_on_panic(program: &'static str, status: i32) {
    std::panic::set_hook(Box::new(move |panic| {
        fail(program, &format!("internal error: {panic}"), status)
    }));
}

/// Parses the arguments. Help is printed as usual, and a mistake becomes one line.
pub fn parse_arguments<T: clap::Parser>(program: &str, status: i32) -> T {
    T::try_parse().unwrap_or_else(|error| {
        if !error.use_stderr()
            || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        {
            error.exit();
        }
        let text = error.to_string();
        let cause = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let cause =
            cause.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
        let cause = cause.collect::<Vec<_>>().join(" ").replace(" tip: ", "; ");
        let cause = cause.trim_start_matches("error: ");
        fail(program, &format!("{cause} (see --help)"), status)
    })
}
