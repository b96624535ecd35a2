//! `mount -o`, through the parser of `mount.kinfs` and then through that of the module. The input
//! is the options, and after a NUL the source.

#![cfg_attr(fuzzing, no_main)]

extern crate self as sys;

#[allow(dead_code)]
#[path = "../../../../kmod/options.rs"]
mod module;
#[allow(dead_code)]
#[path = "../../../../cli/src/mount_options.rs"]
mod program;
mod stand_ins;

pub(crate) use stand_ins::{context, memory, prelude};

use context::{Context, SeqFile};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

kinfs_fuzz::target!(run);

fn run(bytes: &[u8]) {
    let mut arguments = bytes.split(|&byte| byte == 0);
    let list = arguments.next().unwrap_or_default();
    let context = Context(arguments.next().map(Vec::from));
    if let Ok((server, path)) = module::split_source(&context) {
        assert!(!server.is_empty() && path.starts_with(b"/"));
        assert_eq!(Some([server.as_bytes(), path].join(&b':')), context.0);
    }
    // mount(2) splits the list in the kernel, with no help from `mount.kinfs`.
    configure(&context, split(list));
    if let Ok(options) = program::Options::parse(&[OsStr::from_bytes(list).into()]) {
        check(&options);
        let parameters = options.parameters.iter();
        configure(
            &context,
            parameters.map(|(key, value)| (key.as_bytes(), value.as_ref().map(raw))),
        );
    }
}

type Parameter<'a> = (&'a [u8], Option<&'a [u8]>);

fn raw(text: &OsString) -> &[u8] {
    text.as_bytes()
}

fn split(list: &[u8]) -> impl Iterator<Item = Parameter<'_>> {
    list.split(|&byte| byte == b',').map(|option| {
        let mut parts = option.splitn(2, |&byte| byte == b'=');
        (parts.next().unwrap_or_default(), parts.next())
    })
}

fn check(options: &program::Options) {
    let read_only = options.attributes().contains(rustix::mount::MountAttrFlags::MOUNT_ATTR_RDONLY);
    assert_eq!(
        options.parameters.last(),
        Some(&(if read_only { "ro" } else { "rw" }.into(), None))
    );
    for (key, value) in &options.parameters {
        assert!(!key.is_empty());
        assert!(key != "credential" || value.as_ref().is_some_and(|path| raw(path)[0] == b'/'));
    }
}

/// What `/proc/mounts` shows must be one word, and a remount with it must change nothing.
fn configure<'a>(context: &Context, parameters: impl Iterator<Item = Parameter<'a>>) {
    let mut options = module::Options::default();
    parameters.for_each(|(key, value)| _ = options.parse(context, key, value));
    if options.check(context).is_err() || options.credential.is_none() {
        return;
    }
    let mut shown = SeqFile::default();
    options.show(&mut shown);
    assert!(shown.0.bytes().all(|byte| byte.is_ascii_graphic()), "{}", shown.0);
    let mut again = module::Options::default();
    for (key, value) in split(shown.0.as_bytes()).skip(1) {
        again.parse(context, key, value.map(context::unescape).as_deref()).unwrap();
    }
    assert!(!options.contradicts(&again) && !again.contradicts(&options), "{}", shown.0);
}
