//! `kinfs-manuals DIR` writes `DIR/man` and `DIR/completions` from the programs' definitions.

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use std::{env, fs, path::Path};

const SOURCE: &str = concat!("kinfs ", env!("CARGO_PKG_VERSION"));
const SEE_ALSO: &str = ".SH \"SEE ALSO\"
.BR kinfs (8),
.BR mount.kinfs (8),
.BR kinfs\\-helperd (8),
and the manual in
.IR /usr/share/doc/kinfs\\-tools/docs .
";

fn main() -> Result<()> {
    write_all(env::args_os().nth(1).context("usage: kinfs-manuals DIR")?.as_ref())
}

fn write_all(dir: &Path) -> Result<()> {
    let (man, completions) = (dir.join("man"), dir.join("completions"));
    [&man, &completions].into_iter().try_for_each(fs::create_dir_all)?;
    let kinfs = kinfs_cli::arguments::Command::command;
    let others =
        [kinfs_cli::mount_arguments::Arguments::command(), kinfs_helperd::Arguments::command()];
    for program in others.into_iter().chain([kinfs()]) {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        write_pages(&program, &man)?;
    }
    for (shell, name) in
        [(Shell::Bash, "kinfs"), (Shell::Zsh, "_kinfs"), (Shell::Fish, "kinfs.fish")]
    {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut kinfs(), "kinfs", &mut script);
        fs::write(completions.join(name), script)?;
    }
    Ok(())
}

/// One for `command`, and one for each of its subcommands.
fn write_pages(command: &Command, dir: &Path) -> Result<()> {
    let page =
        Man::new(command.clone()).section("8").source(SOURCE).manual("System Administration");
    let mut text = Vec::new();
    page.render(&mut text)?;
    fs::write(dir.join(page.get_filename()), [&text, SEE_ALSO.as_bytes()].concat())?;
    command.get_subcommands().try_for_each(|command| write_pages(command, dir))
}

#[test]
fn every_command_has_a_page_with_its_options_and_is_completed() {
    let dir = tempfile::tempdir().unwrap();
    write_all(dir.path()).unwrap();
    let read = |name: &str| fs::read_to_string(dir.path().join(name)).unwrap().replace("\\-", "-");
    for command in kinfs_cli::arguments::Command::command().get_subcommands() {
        let page = read(&format!("man/kinfs-{}.8", command.get_name()));
        let flags = command.get_arguments().filter_map(|argument| argument.get_long());
        flags.for_each(|flag| assert!(page.contains(&format!("--{flag}")), "{flag}"));
        assert!(read("completions/kinfs").contains(&format!("kinfs,{})", command.get_name())));
    }
    assert!(read("man/mount.kinfs.8").contains("credential=FILE"));
    assert!(read("man/kinfs-helperd.8").contains("--peer-port"));
}
