//! A real name service in guest 1: nslcd, in front of a slapd on that guest's loopback.

use std::fs;

use crate::{
    module::restart_helper_with,
    test::{Place, Test},
};

/// Unpacks the programs into [`TOOLS`]. It needs the network, which a cluster does not have.
pub const UNPACK: &str = "tests/guest/outside/unpack-ldap";
const TOOLS: &str = "$KINFS_ROOT/target/tools/ldap";
/// The settings and the database of slapd, in the guest.
const STATE: &str = "/tmp/ldap";
const SUFFIX: &str = "o=kinfs";

pub struct Ldap<'a> {
    test: &'a Test,
    /// A user that only LDAP has. Looking it up shows whether the service answers.
    witness: String,
}

/// The variable with which the daemons find their libraries, and any program the NSS module.
fn environment() -> String {
    format!("LD_LIBRARY_PATH={TOOLS}/usr/lib/x86_64-linux-gnu:{TOOLS}/lib/x86_64-linux-gnu")
}

fn entries(names: &[&str], first_id: u32) -> String {
    let mut entries = format!("dn: {SUFFIX}\nobjectClass: organization\no: kinfs\n");
    for (name, id) in names.iter().zip(first_id..) {
        entries += &format!(
            "\ndn: uid={name},{SUFFIX}\nobjectClass: account\nobjectClass: posixAccount\n\
            uid: {name}\ncn: {name}\nuidNumber: {id}\ngidNumber: {id}\nhomeDirectory: /\n\
            \ndn: cn={name},{SUFFIX}\nobjectClass: posixGroup\ncn: {name}\ngidNumber: {id}\n"
        );
    }
    entries
}

impl<'a> Ldap<'a> {
    /// Like [`Test::add_accounts`], but guest 1 has the accounts only in LDAP.
    #[track_caller]
    pub fn serve(test: &'a Test, names: &[&str], first_id: u32) -> Self {
        let ldif = test.scratch().join("accounts.ldif");
        fs::write(&ldif, entries(names, first_id)).expect("a scratch file");
        let undo = format!(
            "sed -i 's/ ldap$//' /etc/nsswitch.conf; rm -rf {STATE} /run/nslcd /etc/nslcd.conf"
        );
        test.defer(move |test| drop(test.on(1, &undo)));
        let slapd = format!("{} {TOOLS}/usr/sbin/slapd", environment());
        let set_up = format!(
            r#"mkdir -p {STATE}/data /run/nslcd; cd {STATE}
            printf "include {TOOLS}/etc/ldap/schema/%s.schema\n" core cosine nis >slapd.conf
            printf '%s\n' 'database ldif' 'suffix {SUFFIX}' 'directory {STATE}/data' >>slapd.conf
            (umask 077; printf '%s\n' 'uri ldap://127.0.0.1' 'base {SUFFIX}' >/etc/nslcd.conf)
            {slapd} -T add -f slapd.conf -l {}
            sed -Ei '/^(passwd|group):/s/$/ ldap/' /etc/nsswitch.conf"#,
            ldif.display()
        );
        test.on(1, &set_up);

        let ldap = Self { test, witness: names[0].into() };
        ldap.run(&format!("slapd -d 0 -f {STATE}/slapd.conf -h ldap://127.0.0.1"));
        test.until("slapd listens", || {
            test.execute(Place::Guest(1), ": <>/dev/tcp/127.0.0.1/389", "").1
        });
        ldap.start();
        restart_helper_with(test, &environment());
        ldap
    }

    /// Starts nslcd, and waits until it answers.
    #[track_caller]
    pub fn start(&self) {
        self.run("nslcd --nofork");
        self.test.until("nslcd answers", || self.answers());
    }

    /// Stops nslcd, and waits until it has gone.
    #[track_caller]
    pub fn stop(&self) {
        let text = "pid=$(</run/nslcd/nslcd.pid); kill $pid; \
            while [ -e /proc/$pid/exe ]; do sleep 0.05; done";
        self.test.on(1, text);
        assert!(!self.answers(), "the guest has the accounts from elsewhere");
    }

    /// Runs a daemon in the foreground, until the test ends.
    fn run(&self, command: &str) {
        let text = format!("{} exec {TOOLS}/usr/sbin/{command}", environment());
        let daemon = self.test.start(Place::Guest(1), &text);
        self.test.defer(move |_| drop(daemon));
    }

    #[track_caller]
    fn answers(&self) -> bool {
        let text = format!("{} getent passwd {}", environment(), self.witness);
        self.test.execute(Place::Guest(1), &text, "").1
    }
}
