//! Running a command on a terminal of a given size.

use rustix::fs::{open, Mode, OFlags};
use rustix::pty::{openpt, ptsname, unlockpt, OpenptFlags};
use rustix::termios::{tcsetwinsize, Winsize};
use std::{fs::File, io::Read, process::Command};

/// All that `command` prints on a terminal of so many `rows` and `columns`.
pub fn shown(mut command: Command, (rows, columns): (u16, u16)) -> String {
    let screen = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    unlockpt(&screen).unwrap();
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let line = open(ptsname(&screen, Vec::new()).unwrap(), flags, Mode::empty()).unwrap();
    let size = Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
    tcsetwinsize(&line, size).unwrap();
    let mut process = command.env("TERM", "xterm").stdout(line).spawn().unwrap();
    // The command has a copy of the terminal, which would keep that open.
    drop(command);
    let (mut screen, mut bytes) = (File::from(screen), Vec::new());
    // A terminal ends with `EIO`.
    let _ = screen.read_to_end(&mut bytes);
    process.wait().unwrap();
    String::from_utf8(bytes).unwrap().replace("\r\n", "\n")
}

#[track_caller]
pub fn assert_fits(text: &str, (rows, columns): (u16, u16)) {
    let widest = text.lines().map(|line| line.chars().count()).max().unwrap_or(0);
    let (rows, columns) = (usize::from(rows), usize::from(columns));
    assert!(text.lines().count() <= rows && widest <= columns, "\n{text}");
}
