//! What a mount allows unless it is told otherwise, and which mistakes in its options it forgives.

use crate::prelude::*;

suite!(ALL:
    a_plain_mount_honours_no_setuid_program_and_no_device,
    with_suid_and_dev_a_mount_honours_both,
    suid_is_taken_from_fstab_and_changed_by_a_remount,
    exec_never_pairs_a_setuid_bit_with_a_later_owner,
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

fn suid_is_taken_from_fstab_and_changed_by_a_remount(t: &Test) {
    let point = format!("/tmp/{}", t.name);
    let restrictions = |command: &str| {
        let options = t.on(1, &format!("{command}; findmnt -no VFS-OPTIONS {point}"));
        ["nosuid", "nodev"].map(|option| options.contains(option))
    };
    let undo = format!("sed -i /kinfs/d /etc/fstab; ! mountpoint -q {point} || umount {point}");
    t.defer(move |t| drop(t.on(1, &undo)));
    let line = format!("server:/ {point} kinfs defaults,suid,credential={CREDENTIAL}");
    t.on(1, &format!("mkdir {point}; echo {line} >>/etc/fstab"));
    assert_eq!(restrictions(&format!("mount {point}")), [false, true]);
    assert_eq!(restrictions(&format!("mount -o remount,nosuid,dev {point}")), [true, false]);
    t.on(1, "sed -i /kinfs/d /etc/fstab");
    assert_eq!(restrictions(&format!("mount -o remount,ro {point}")), [true, false]);
}

/// The program is setuid only while an ordinary user owns it.
fn exec_never_pairs_a_setuid_bit_with_a_later_owner(t: &Test) {
    const OWNER: u32 = ORDINARY + 1;
    t.sh(2, "install /usr/bin/id id");
    let point = t.mount(1, "server", SUID_DEV);
    let (owner, looker) = (t.probe(2), t.probe_in(1, &point));
    let runs = format!("for run in $(seq {}); do {point}/id -u; done | sort -u", 100 * t.scale);
    let mut users = String::new();
    looker.polling("stat id mode", || {
        let changes = format!("chown {OWNER} id; chmod 4755 id; chown 0 id");
        let mut changer = t.start(
            Place::Guest(2),
            &format!("cd {}; until [ -e done ]; do {changes}; done", t.dir()),
        );
        users = t.on(1, &format!("{} bash -c '{runs}'", as_user(ORDINARY)));
        owner.run("put done x");
        changer.send("");
        changer.finish(t.deadline());
    });
    assert!(users.lines().all(|user| [ORDINARY, OWNER].contains(&user.parse().expect("a number"))));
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
