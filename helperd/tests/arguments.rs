//! The helper's command line. No run gets as far as the device.

use std::process::{Command, Output};

/// Asks for the version after `arguments`.
fn helperd(arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_kinfs-helperd"));
    command.args(arguments).arg("--version").output().unwrap()
}

#[test]
fn a_peer_port_is_taken_in_either_spelling() {
    for arguments in [&["--peer-port", "0"][..], &["--peer-port=65535"]] {
        let Output { status, stdout, .. } = helperd(arguments);
        assert!(status.success() && stdout.starts_with(b"kinfs-helperd "), "{arguments:?}");
    }
}

#[test]
fn a_bad_argument_gets_one_line_that_says_what_is_taken() {
    for (arguments, words) in [
        (&["--peer-port"][..], "a value is required for '--peer-port"),
        (&["--peer-port="], "takes 0 to 65535"),
        (&["--peer-port", "65536"], "takes 0 to 65535, not \"65536\""),
        (&["--peer-port=-1"], "takes 0 to 65535"),
        (&["--peer-port", "a\nb"], "takes 0 to 65535"),
        (&["--peer-ports=1"], "a similar argument exists: '--peer-port'"),
    ] {
        let Output { status, stdout, stderr } = helperd(arguments);
        let line = String::from_utf8_lossy(&stderr);
        assert!(!status.success() && stdout.is_empty(), "{arguments:?}");
        assert!(line.lines().count() == 1 && line.contains(words), "{line}");
    }
}
