//! Bad input gets one line that names the cause, within ten seconds, and harms nothing.

use crate::module::{restore, stop_helper};
use crate::prelude::*;
use crate::servers::unused_address;
use std::fs;

#[track_caller]
fn one_line(t: &Test, place: Place, command: &str, causes: &[&str]) -> String {
    let (output, succeeded) = t.execute(place, &format!("timeout -s KILL 10 {command}"), "");
    assert!(!succeeded, "it should have failed");
    assert_eq!(output.lines().count(), 1, "expected one line, within 10 s");
    for cause in causes {
        assert!(output.contains(cause), "the line does not say {cause:?}");
    }
    output
}

#[track_caller]
fn mount_fails(t: &Test, source: &str, options: &str, causes: &[&str]) {
    t.on(1, "mkdir -p /tmp/refused");
    let mount = format!("mount -t kinfs {source} /tmp/refused -o {options}");
    assert!(one_line(t, Place::Guest(1), &mount, causes).starts_with("mount.kinfs: "));
    assert!(!t.on(1, "echo \"$(</proc/mounts)\"").contains("/tmp/refused"));
}

#[track_caller]
fn module_is_usable(t: &Test) {
    let point = t.mount(1, "server", "");
    assert_eq!(t.sh(1, &format!("echo usable >{point}/f; echo $(<f)")), "usable");
}

#[track_caller]
fn is_harmless(t: &Test, source: &str, credential: &str, causes: &[&str]) {
    mount_fails(t, source, &format!("credential={credential}"), causes);
    module_is_usable(t);
}

suite!(ALL:
    no_helper_running,
    no_such_host,
    nobody_listening,
    a_missing_credential,
    a_damaged_credential,
    a_credential_from_another_cluster,
    an_unknown_mount_option,
    rdma_with_encrypted_contents,
    no_such_directory_on_the_server,
    init_on_a_directory_that_is_not_empty,
    a_second_server_on_one_store,
);

fn no_helper_running(t: &Test) {
    stop_helper(t);
    let options = format!("credential={CREDENTIAL}");
    mount_fails(t, "server:/", &options, &["kinfs-helperd", "not running"]);
    restore(t);
    module_is_usable(t);
}

fn no_such_host(t: &Test) {
    is_harmless(t, "nowhere.invalid:/", CREDENTIAL, &["no such host", "nowhere.invalid"]);
}

fn nobody_listening(t: &Test) {
    let port = unused_address().port().to_string();
    is_harmless(t, &format!("server:{port}:/"), CREDENTIAL, &["listen", &port]);
}

fn a_missing_credential(t: &Test) {
    is_harmless(t, "server:/", "/tmp/missing", &["/tmp/missing", "does not exist"]);
}

fn a_damaged_credential(t: &Test) {
    t.on(1, &format!("umask 077; head -c 700 {CREDENTIAL} >/tmp/cut-short"));
    is_harmless(t, "server:/", "/tmp/cut-short", &["/tmp/cut-short", "damaged"]);
}

fn a_credential_from_another_cluster(t: &Test) {
    let credential = t.enroll(1, &format!("{} client1", t.init("")));
    is_harmless(t, "server:/", &credential, &["another cluster"]);
}

fn an_unknown_mount_option(t: &Test) {
    mount_fails(t, "server:/", &format!("credential={CREDENTIAL},colour=red"), &["colour"]);
    mount_fails(t, "server:/", &format!("credential={CREDENTIAL},encrypt=some"), &["encrypt"]);
    mount_fails(t, "server:/", &format!("credential={CREDENTIAL},prefetch=some"), &["prefetch"]);
    mount_fails(t, "server:/", &format!("credential={CREDENTIAL},peers=some"), &["peers", "rdma"]);
    for value in ["soon", "-1", "86401"] {
        let options = format!("credential={CREDENTIAL},timeout={value}");
        mount_fails(t, "server:/", &options, &["timeout", "seconds"]);
    }
    mount_fails(t, "server:/", "rw", &["credential"]);
    module_is_usable(t);
}

fn rdma_with_encrypted_contents(t: &Test) {
    for options in ["peers=rdma", "encrypt=all,peers=rdma"] {
        let options = format!("credential={CREDENTIAL},{options}");
        mount_fails(t, "server:/", &options, &["peers=rdma", "encrypt=metadata"]);
    }
    module_is_usable(t);
}

fn no_such_directory_on_the_server(t: &Test) {
    is_harmless(t, "server:/not/there", CREDENTIAL, &["/not/there"]);
}

fn init_on_a_directory_that_is_not_empty(t: &Test) {
    let directory = t.scratch();
    fs::write(directory.join("precious"), "kept").expect("a file");
    one_line(t, Place::Host, &format!("kinfs init {}", directory.display()), &["not empty"]);
    assert_eq!(
        t.host(&format!("cd {}; ls -A; cat precious", directory.display())),
        "precious\nkept"
    );
}

fn a_second_server_on_one_store(t: &Test) {
    let serve = format!("kinfs serve \"$KINFS_DIR\" --listen {}", unused_address());
    one_line(t, Place::Host, &serve, &["already running"]);
    module_is_usable(t);
    assert!(t.server_counters()["clients"] >= 2);
}
