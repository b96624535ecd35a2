//! The helper against the C library's real name service, in a mount namespace with its own `/etc`.

use super::{cluster, connect, serve, Module};
use kinfs_program::log::{self, LogFormat};
use kinfs_proto::limits::MAX_UPCALLS;
use kinfs_proto::upcall::{Answer, Downcall, Question, Realm};
use nix::libc;
use std::{env, fs, process::Command, thread, time::Duration};

/// This variable is set in the process that has the namespace.
const INSIDE: &str = "KINFS_TEST_HAS_OWN_ETC";

/// Runs the calling test again in a process whose `/etc` is empty, where it does `test`. Gives the
/// helper's log to the outer process, and nothing to the inner one.
fn with_own_etc(test: impl FnOnce(Module)) -> Option<String> {
    if env::var_os(INSIDE).is_some() {
        fs::write("/etc/nsswitch.conf", "passwd: files\ngroup: files\n").unwrap();
        log::start(LogFormat::Text, tracing::Level::ERROR);
        let module = Module::new();
        // These timeouts turn a hang into a failure.
        module.socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        module.socket.set_write_timeout(Some(Duration::from_secs(60))).unwrap();
        test(module);
        return None;
    }
    // The socket of the host's nscd is in /run.
    let script = r#"mount -nt tmpfs none /run && mount -nt tmpfs none /etc && exec "$@""#;
    let end = Command::new("unshare")
        .args(["--map-root-user", "--mount", "sh", "-c", script, "sh"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap()])
        .env(INSIDE, "1")
        .output()
        .unwrap();
    let [report, log] = [end.stdout, end.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(end.status.success() && report.contains(" 1 passed"), "{report}{log}");
    Some(log)
}

#[test]
fn an_outage_is_a_failure_and_not_an_absent_user_and_is_logged_once() {
    let log = with_own_etc(|mut module| {
        // With no file to read, `files` answers as a stopped SSSD does: unavailable, with ENOENT.
        let questions = [Realm::User, Realm::Group].map(|realm| {
            [Question::IdOf { realm, name: b"ann" }, Question::NameOf { realm, id: 2001 }]
        });
        for &question in questions.as_flattened() {
            let answer = module.ask(question);
            let Answer::Failed { errno, .. } = answer else { panic!("{answer:?}") };
            assert_eq!(i32::from(errno), libc::EIO);
        }
        fs::write("/etc/passwd", "").unwrap();
        fs::write("/etc/group", "").unwrap();
        for &question in questions.as_flattened() {
            assert_eq!(module.ask(question), Answer::Unknown);
        }
    });
    let Some(log) = log else { return };
    assert_eq!(log.lines().count(), 1, "{log}");
    for words in ["user \"ann\"", "name service is unavailable", "/etc/nsswitch.conf"] {
        assert!(log.contains(words), "{log}");
    }
}

#[test]
fn a_group_of_half_a_million_members_resolves() {
    with_own_etc(|mut module| {
        let realm = Realm::Group;
        for count in [60_000, 500_000] {
            let members = Vec::from_iter((0..count).map(|number| format!("member{number:06}")));
            fs::write("/etc/group", format!("course:x:5000:{}\n", members.join(","))).unwrap();
            let name = b"course";
            assert_eq!(module.ask(Question::IdOf { realm, name }), Answer::Id { id: 5000 });
            assert_eq!(module.ask(Question::NameOf { realm, id: 5000 }), Answer::Name { name });
        }
    });
}

#[test]
fn only_the_name_in_an_entry_has_to_be_utf8() {
    with_own_etc(|mut module| {
        fs::write("/etc/passwd", b"rene:x:7:7:Ren\xe9:/:\nren\xe9:x:8:8::/:\n").unwrap();
        let realm = Realm::User;
        assert_eq!(module.ask(Question::NameOf { realm, id: 7 }), Answer::Name { name: b"rene" });
        assert_eq!(module.ask(Question::NameOf { realm, id: 8 }), Answer::Unknown);
    });
}

#[test]
fn a_name_service_that_hangs_holds_up_no_connection_and_its_lookups_fail() {
    let log = with_own_etc(|mut module| {
        let (dir, cluster) = cluster();
        let server = serve(&cluster);
        // Opening a FIFO waits for a writer, and none comes.
        assert!(Command::new("mkfifo").arg("/etc/passwd").status().unwrap().success());
        // There are more lookups than the helper has permits, and than its runtime has threads.
        let lookups = 3 * MAX_UPCALLS as u32;
        for id in 1..=lookups {
            module.send(id.into(), Question::NameOf { realm: Realm::User, id });
        }
        module.send(0, connect(&server.address().to_string(), &dir.path().join("credential")));
        let first = module.receive();
        assert!(matches!(first, Downcall { id: 0, answer: Answer::Connected { .. } }), "{first:?}");
        let answer = module.receive().answer;
        let Answer::Failed { errno, .. } = answer else { panic!("{answer:?}") };
        assert_eq!(i32::from(errno), libc::ETIMEDOUT);
    });
    let Some(log) = log else { return };
    assert!(log.contains("the name service has not answered"), "{log}");
}

#[test]
fn many_questions_about_one_user_that_hangs_leave_threads_for_other_lookups() {
    with_own_etc(|mut module| {
        assert!(Command::new("mkfifo").arg("/etc/passwd").status().unwrap().success());
        fs::write("/etc/group", "course:x:5000:\n").unwrap();
        for id in 2..100 {
            module.send(id, Question::NameOf { realm: Realm::User, id: 2001 });
        }
        let question = Question::IdOf { realm: Realm::Group, name: b"course" };
        assert_eq!(module.ask(question), Answer::Id { id: 5000 });
    });
}
