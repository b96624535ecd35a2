//! What a mount allows unless it is told otherwise, and which mistakes in its options it forgives.

use crate::{
    accounts::{as_user, ORDINARY},
    plan::suite,
    test::{Test, CREDENTIAL, SUID_DEV},
};

suite!(ALL:
    a_plain_mount_honours_no_setuid_program_and_no_device,
    with_suid_and_dev_a_mount_honours_both,
    a_sloppy_mount_ignores_unknown_options_but_no_bad_value,
);

/// Root in guest 2 leaves a setuid `id` and a device node, and guest 1 mounts with `options`.
/// Gives the user that the program runs as there, and whether the device can be opened.
#[track_caller]
fn try_planted(t: &Test, options: &str) -> (u32, bool) {
    t.sh(2, "install -m 4755 /usr/bin/id id; mknod zero c 1 5");
    let point = t.mount(1, "server", options);
    let user = t.on(1, &format!("{} {point}/id -u", as_user(ORDINARY)));
    let device = t.probe_in(1, &point).ask("open zero zero r");
    assert!(device.as_ref().err().is_none_or(|error| error.starts_with("EACCES")));
    (user.parse().expect("a number"), device.is_ok())
}

fn a_plain_mount_honours_no_setuid_program_and_no_device(t: &Test) {
    assert_eq!(try_planted(t, ""), (ORDINARY, false));
}

fn with_suid_and_dev_a_mount_honours_both(t: &Test) {
    assert_eq!(try_planted(t, SUID_DEV), (0, true));
}

fn a_sloppy_mount_ignores_unknown_options_but_no_bad_value(t: &Test) {
    let point = format!("/tmp/{}", t.name);
    let mount = format!("mount -s -t kinfs server:/ {point} -o credential={CREDENTIAL}");
    let unmount = format!("if grep -q ' {point} ' /proc/mounts; then umount {point}; fi");
    t.defer(move |t| drop(t.on(1, &unmount)));
    t.on(1, &format!("mkdir {point}; {mount},unheard,unheard_of=1,peers=off"));
    assert!(t.on(1, &format!("grep ' {point} ' /proc/mounts")).contains(",peers=off,"));
    t.on(1, &format!("umount {point}"));
    t.refused(1, &format!("{mount},peers=of"), "peers");
}
