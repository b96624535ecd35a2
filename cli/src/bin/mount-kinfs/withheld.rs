//! The options `suid` and `dev`, which mount(8) before util-linux 2.39 keeps from its helpers. It takes
//! them for every file system's default, and kinfs has another.

use kinfs_program::mounts::{self, split_options};
use rustix::process::getppid;
use std::ffi::{OsStr, OsString};
use std::{fs, os::unix::ffi::OsStrExt, path::Path};

const WITHHELD: [&str; 2] = ["suid", "dev"];

/// The options that mount(8), if it has run this program, has withheld for `source` on `dir`.
/// They go before the options that it has passed on, so that `nosuid` and `nodev` there win.
pub fn options(source: &OsStr, dir: &Path) -> Vec<OsString> {
    let of_parent = |file| fs::read(format!("/proc/{}/{file}", getppid()?.as_raw_nonzero())).ok();
    if of_parent("comm").as_deref() != Some(b"mount\n") {
        return Vec::new();
    }
    let command = of_parent("cmdline").unwrap_or_default();
    asked_for(&command, |path| fs::read(path).unwrap_or_default(), source, dir)
}

/// `command` has a NUL after each argument. `read` gives the contents of a file.
fn asked_for(
    command: &[u8],
    read: impl Fn(&OsStr) -> Vec<u8>,
    source: &OsStr,
    dir: &Path,
) -> Vec<OsString> {
    let arguments = Vec::from_iter(command.split(|&byte| byte == 0));
    let values = |letter, word| {
        arguments.windows(2).filter_map(move |pair| value_of(letter, word, pair[0], pair[1]))
    };
    let typed = Vec::from_iter(values(b'o', "options").flat_map(|list| split_options(list).0));
    let fstab = OsStr::from_bytes(values(b'T', "fstab").next_back().unwrap_or(b"/etc/fstab"));
    // A command that names the source brings its own options.
    let fstab = if arguments.contains(&source.as_bytes()) { Vec::new() } else { read(fstab) };
    let listed = mounts::of_kinfs(&fstab).into_iter().find(|entry| {
        // mount(8) has resolved the symlinks in the mount point.
        let is_dir = || entry.point.canonicalize().is_ok_and(|point| point == dir);
        source == entry.source.as_str() && (entry.point == dir || is_dir())
    });
    let asked = |option: &&str| {
        typed.iter().any(|it| it == option.as_bytes())
            || listed.as_ref().is_some_and(|entry| entry.has(option))
    };
    WITHHELD.into_iter().filter(asked).map(OsString::from).collect()
}

/// The value that `argument` gives to the option `-letter` or `--word`. It is `next`, unless it is part
/// of the argument.
fn value_of<'a>(letter: u8, word: &str, argument: &'a [u8], next: &'a [u8]) -> Option<&'a [u8]> {
    if let Some(long) = argument.strip_prefix(b"--") {
        let rest = long.strip_prefix(word.as_bytes())?;
        return if rest.is_empty() { Some(next) } else { rest.strip_prefix(b"=") };
    }
    let letters = argument.strip_prefix(b"-")?;
    // These are the letters that take a value.
    let first = letters.iter().position(|letter| b"LNOTUmot".contains(letter))?;
    letters[first..].strip_prefix(&[letter]).map(|rest| if rest.is_empty() { next } else { rest })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asked(command: &str, fstab: &str) -> Vec<OsString> {
        let command = command.replace(' ', "\0") + "\0";
        let read = |path: &OsStr| match path == "/etc/fstab" {
            true => fstab.into(),
            false => b"server:/ /mnt/home kinfs dev".into(),
        };
        asked_for(command.as_bytes(), read, "server:/".as_ref(), "/mnt/home".as_ref())
    }

    #[test]
    fn they_are_found_however_the_options_are_typed() {
        for options in ["-o suid,dev", "-osuid -vo ro,dev", "--options suid --options=dev"] {
            assert_eq!(asked(&format!("mount server:/ /mnt/home {options}"), ""), WITHHELD);
        }
    }

    #[test]
    fn no_other_word_counts() {
        for rest in ["suid dev", "-o defaults,nosuid", "-O suid -todev", "-o credential=\"a,suid\""]
        {
            assert_eq!(asked(&format!("mount {rest}"), ""), [""; 0], "{rest}");
        }
    }

    #[test]
    fn only_the_mounts_own_line_of_fstab_counts() {
        let fstab = "server:/ /mnt/other kinfs dev\nother:/ /mnt/home kinfs dev\n\
                     #server:/ /mnt/home kinfs dev\nserver:/ /mnt/home/ kinfs _netdev,suid 0 0\n";
        assert_eq!(asked("mount -a", fstab), ["suid"]);
        assert_eq!(asked("mount -T /tmp/fstab /mnt/home", fstab), ["dev"]);
        assert_eq!(asked("mount -t kinfs server:/ /mnt/home", fstab), [""; 0]);
    }
}
