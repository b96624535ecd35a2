//! Owners and ACL entries between hosts that have different users and groups.
//!
//! Ids from 61000 are guest 1's, and those from 62000 guest 2's.

use crate::ldap::Ldap;
use crate::prelude::*;
use serde_json::{json, Value};
use std::ops::RangeInclusive;

/// The ids that stand in for the names that a host lacks.
const STAND_INS: RangeInclusive<u32> = 2000683008..=2134900735;
const NOBODY: u32 = 65534;
/// Part of the kernel's message about a lookup that failed.
const OUTAGE_MESSAGE: &str = "name service";

suite!(ALL:
    each_unknown_name_has_a_stand_in_id_of_its_own,
    edits_on_a_host_that_lacks_the_names_keep_owners_and_acl_entries,
    nobody_and_a_squashed_root_own_nothing_of_an_unknown_user,
    chown_takes_a_stand_in_id_only_if_it_stands_for_a_name,
    an_acl_entry_stays_a_number_on_a_host_that_has_a_name_for_it,
    two_acl_entries_that_have_one_id_on_a_host_stay_apart,
    an_account_that_arrives_later_owns_its_cached_and_open_files,
    a_group_may_have_60000_members,
    a_stopped_name_service_fails_only_new_lookups_and_stores_no_number,
    a_vanished_account_is_remembered_until_its_number_is_used_again,
    a_deleted_account_that_is_renamed_leaves_nothing_to_its_number,
    ids_numbers_stores_numbers_and_still_resolves_names,
    kinfs_ids_shows_what_is_stored,
    renaming_a_user_or_a_group_moves_its_files_on_every_host,
    renaming_a_user_to_one_that_has_files_joins_them,
    only_an_unsquashed_root_may_rename_a_user,
);

/// The user and the group of `path`.
#[track_caller]
fn owner(probe: &Probe, path: &str) -> [u32; 2] {
    let ids = probe.run(&format!("stat {path} owner"));
    let (user, group) = ids.split_once(' ').expect("two ids");
    [user, group].map(|id| id.parse().expect("a number"))
}

#[track_caller]
fn assert_stand_ins(ids: [u32; 2]) {
    assert!(ids.iter().all(|id| STAND_INS.contains(id)), "{ids:?} are not stand-in ids");
}

/// The ACL entries of `path` that name a user or a group, with that guest's ids.
#[track_caller]
fn named_entries(t: &Test, guest: u8, path: &str) -> String {
    let acl = t.sh(guest, &format!("getfacl -cnE {path}"));
    Vec::from_iter(acl.lines().filter(|line| !line.is_empty() && !line.contains("::"))).join(" ")
}

fn each_unknown_name_has_a_stand_in_id_of_its_own(t: &Test) {
    t.add_accounts(1, &["abel", "agnes"], 61000);
    let (a, b) = t.probes();
    a.run("put f x; put g x; put h x");
    a.run("chown f 61000 61000; chown g 61000 61000; chown h 61001 61001");
    let (abel, agnes) = (owner(&b, "f"), owner(&b, "h"));
    assert_stand_ins(abel);
    assert_stand_ins(agnes);
    assert!(abel[0] != agnes[0] && abel[1] != agnes[1], "two names have one id");
    assert_eq!(owner(&b, "g"), abel);
    t.evict(2);
    assert_eq!([owner(&b, "h"), owner(&b, "f")], [agnes, abel]);
}

/// Guest 1 has the names, so what the same edits leave there is the model.
fn edits_on_a_host_that_lacks_the_names_keep_owners_and_acl_entries(t: &Test) {
    t.add_accounts(1, &["basil", "berta", "bruno"], 61010);
    let entries = "u:berta:rw,u:bruno:-,g:berta:r,g:bruno:-";
    let set_up = format!(
        "mkdir -p {{1,2}}/directory; for f in {{1,2}}/{{chmod,setfacl,original,sed}}; do \
        echo old >$f; done; chown basil: */*; setfacl -m {entries} */*; \
        setfacl -d -m {entries} */directory"
    );
    t.sh(1, &set_up);
    let edits = format!(
        "chmod u+x chmod; setfacl -m u:{ORDINARY}:r setfacl; echo new >directory/created; \
        cp -a original copy; sed -i s/old/new/ sed"
    );
    let files = "chmod setfacl directory directory/created copy sed";
    let [model, edited] = [1, 2].map(|guest| {
        t.sh(guest, &format!("cd {guest}; {edits}"));
        t.sh(1, &format!("cd {guest}; getfacl -E {files}"))
    });
    assert_eq!(model.matches("\nuser:bruno:---").count(), 6);
    assert_eq!(edited, model);
}

fn nobody_and_a_squashed_root_own_nothing_of_an_unknown_user(t: &Test) {
    t.add_accounts(1, &["carla"], 61020);
    let a = t.probe(1);
    a.run("put by_user x; chown by_user 61020 0; chmod by_user 600");
    a.run("put by_group x; chown by_group 0 61020; chmod by_group 660");
    a.run("put by_acl x; setacl by_acl access 61020");
    for stranger in [t.probe_as(2, NOBODY), t.probe_in(2, &t.mount_squashed(2))] {
        for file in ["by_user", "by_group", "by_acl"] {
            stranger.fails(&format!("cat {file}"), "EACCES");
        }
        stranger.fails("chmod by_user 666", "EPERM");
    }
}

fn chown_takes_a_stand_in_id_only_if_it_stands_for_a_name(t: &Test) {
    t.add_accounts(1, &["dora"], 61030);
    let (a, b) = t.probes();
    a.run("put hers x; chown hers 61030 61030; put f x");
    let ([user, group], unused) = (owner(&b, "hers"), STAND_INS.start() + 77_777_777);
    b.fails(&format!("chown f {unused} 0"), "EINVAL");
    b.fails(&format!("chown f 0 {unused}"), "EINVAL");
    a.gives("stat f owner", "0 0");
    b.run(&format!("chown f {user} {group}"));
    a.gives("stat f owner", "61030 61030");
}

fn an_acl_entry_stays_a_number_on_a_host_that_has_a_name_for_it(t: &Test) {
    t.add_accounts(2, &["edgar"], 62040);
    t.sh(1, "echo x >f; setfacl -m u:62040:-,g:62040:- f");
    t.sh(2, "chmod u+x f");
    assert_eq!(named_entries(t, 1, "f"), "user:62040:--- group:62040:---");
    t.sh(2, &format!("setfacl -m u:{ORDINARY}:r f"));
    let expected = format!("user:{ORDINARY}:r-- user:62040:--- group:62040:---");
    assert_eq!(named_entries(t, 1, "f"), expected);
}

fn two_acl_entries_that_have_one_id_on_a_host_stay_apart(t: &Test) {
    t.add_accounts(1, &["tessa"], 61210);
    t.add_accounts(2, &["tessa"], 62210);
    t.sh(2, "mkdir d; setfacl -d -m u:61210:r,u:tessa:- d; touch d/there");
    t.sh(1, "touch d/here");
    assert_eq!(named_entries(t, 1, "d/here"), "user:61210:---");
    t.sh(1, "setfacl -m other::r d/here");
    assert_eq!(named_entries(t, 2, "d/here"), named_entries(t, 2, "d/there"));
}

fn an_account_that_arrives_later_owns_its_cached_and_open_files(t: &Test) {
    t.add_accounts(1, &["flora"], 61050);
    let (a, b) = t.probes();
    a.run("repeat 2 put f{} hers; chown f{} 61050 61050; chmod f{} 600");
    a.run("put shared ours; setacl shared access 61050");
    b.run("open f0 f0 r; fstat f0 owner; stat f1 owner");
    // The access is refused by the ACL, which guest 2 has now cached.
    t.probe_as(2, ORDINARY).fails("cat shared", "EACCES");

    t.add_accounts(2, &["flora"], 62050);
    t.allow(Duration::from_secs(45));
    let flora = t.probe_as(2, 62050);
    t.until("she owns the open file", || b.run("fstat f0 owner") == "62050 62050");
    t.until("she owns the cached file", || b.run("stat f1 owner") == "62050 62050");
    t.until("the ACL names her", || flora.ask("cat shared").is_ok());
    flora.gives("chmod f1 400; cat f1", "hers");
}

fn a_group_may_have_60000_members(t: &Test) {
    t.add_accounts(1, &["geology"], 61060);
    let members = t.scratch().join("members").display().to_string();
    t.host(&format!("seq -f member%06g -s , 60000 >{members}"));
    t.defer(|t| drop(t.on(2, "mv /etc/group.small /etc/group")));
    let add = format!("{{ printf geology:x:62060:; cat {members}; }} >>/etc/group");
    t.on(2, &format!("cp -p /etc/group /etc/group.small; {add}"));

    let (a, b) = t.probes();
    a.run("put f x; chown f 0 61060");
    b.gives("cat f; stat f owner", "0 62060");
    // A new mount has to look the group up by its id.
    t.probe_without_peers(2).run("put g x; chown g 0 62060");
    a.gives("stat g owner", "0 61060");
}

/// Has guest 1 ask its name service about every account again, which renaming any user does. `name`
/// is one that no other test uses.
#[track_caller]
fn ask_again(t: &Test, name: &str) {
    let id = 61900 + u32::from(name.as_bytes()[0]);
    t.add_accounts(2, &[name], id);
    t.sh(2, &format!("touch {name}; chown {name} {name}"));
    t.sh(1, &format!("kinfs ids rename . --user {name} former_{name}"));
}

fn a_vanished_account_is_remembered_until_its_number_is_used_again(t: &Test) {
    t.add_accounts(1, &["victor"], 61200);
    t.add_accounts(2, &["victor"], 62200);
    let ((a, b), victor) = (t.probes(), t.probe_as(1, 61200));
    a.run("chmod . 777");
    b.run("put before x; chown before 62200 62200");
    assert_eq!(owner(&a, "before"), [61200, 61200]);
    t.on(1, "sed -i /^victor:/d /etc/passwd /etc/group");
    ask_again(t, "vera");
    assert_eq!(owner(&a, "before"), [61200, 61200]);
    victor.run("put during x");
    assert_eq!(owner(&b, "during"), [62200, 62200]);

    t.add_accounts(1, &["walter"], 61200);
    ask_again(t, "wanda");
    assert_stand_ins(owner(&a, "before"));
}

fn a_deleted_account_that_is_renamed_leaves_nothing_to_its_number(t: &Test) {
    t.add_accounts(1, &["xenia"], 61220);
    t.sh(1, "touch f; chown xenia: f; sed -i /^xenia:/d /etc/passwd /etc/group");
    t.sh(1, "for kind in user group; do kinfs ids rename . --$kind xenia former_xenia; done");
    assert_stand_ins(owner(&t.probe(1), "f"));
}

fn a_stopped_name_service_fails_only_new_lookups_and_stores_no_number(t: &Test) {
    let names = ["hanna", "hector", "hilda"];
    t.add_accounts(2, &names, 62070);
    let ldap = Ldap::serve(t, &names, 61070);
    let (a, b) = t.probes();
    let (resolved, unresolved) = (t.probe_as(1, 61070), t.probe_as(1, 61071));
    b.run("chmod . 777");
    resolved.run("put before x");
    let complaints = || {
        let log = t.on(1, "dmesg | grep kinfs || true");
        log.lines().filter(|line| line.contains(OUTAGE_MESSAGE)).count()
    };
    let earlier = complaints();

    resolved.polling("put draft x; rename draft result", || ldap.stop());
    ask_again(t, "harry");
    resolved.gives("put during x; cat before", "x");
    assert_eq!(owner(&a, "before"), [61070, 61070]);
    for file in ["before", "result", "during"] {
        assert_eq!(owner(&b, file), [62070, 62070]);
    }
    unresolved.fails("put refused x", "EIO");
    a.fails("chown during 61071 61071", "EIO");
    b.gives("absent refused; stat during owner", "62070 62070");
    b.run("put hildas x; chown hildas 62072 62072");
    a.fails("stat hildas owner", "EIO");
    t.until("the kernel log says why", || complaints() > earlier);

    ldap.start();
    t.until("he can create a file", || unresolved.ask("put after x").is_ok());
    assert_eq!(owner(&b, "after"), [62071, 62071]);
    t.until("her file can be read", || a.ask("cat hildas").is_ok());
    assert_eq!(owner(&a, "hildas"), [61072, 61072]);
}

fn ids_numbers_stores_numbers_and_still_resolves_names(t: &Test) {
    t.add_accounts(1, &["irene"], 61080);
    t.add_accounts(2, &["irene", "ivan"], 62080);
    let (a, b) = (t.probe_in(1, &t.mount(1, "server", ",ids=numbers")), t.probe(2));
    b.run("chmod . 777; put known x; chown known 62080 62080");
    b.run("put unknown x; chown unknown 62081 62081");
    assert_eq!(owner(&a, "known"), [61080, 61080]);
    assert_stand_ins(owner(&a, "unknown"));

    // That the mount has resolved her name must not make it store the name.
    a.run("put given x; chown given 61080 61080; put shared x; setacl shared access 61080");
    a.run("become 61080; put made x");
    assert_eq!([owner(&b, "given"), owner(&b, "made")], [[61080, 61080]; 2]);
    assert_eq!(named_entries(t, 2, "shared"), "user:61080:r-x");
}

fn kinfs_ids_shows_what_is_stored(t: &Test) {
    t.add_accounts(1, &["jacob", "janet", "jonas", "julia", "justus"], 61090);
    t.sh(1, "touch named other; chown jacob:janet named; setfacl -m u:jonas:r,g:julia:r named");
    t.sh(1, &format!("chown justus:{ORDINARY} other"));
    // Guest 2 has none of the names.
    let report = |path: &str| -> Value {
        serde_json::from_str(&t.sh(2, &format!("kinfs ids --json {path}"))).expect("JSON")
    };
    let (named, other) = (report("named"), report("other"));
    assert_eq!([&named["user"], &named["group"]], ["jacob", "janet"]);
    assert_eq!([&other["user"], &other["group"]], [&json!("justus"), &json!(ORDINARY)]);
    let lists = |list: &str, name| named[list].as_array().expect("a list").contains(&json!(name));
    for user in ["jacob", "jonas", "justus"] {
        assert!(lists("users", user) && !lists("groups", user), "{user} is only a user");
    }
    for group in ["janet", "julia"] {
        assert!(lists("groups", group) && !lists("users", group), "{group} is only a group");
    }
    let text = t.sh(2, "kinfs ids named");
    for name in ["jacob", "janet", "jonas", "julia"] {
        assert!(text.contains(name), "{name} is not shown");
    }
}

/// Waits until both the open file `f` and the cached file `g` have these ids.
#[track_caller]
fn until_owned(t: &Test, probe: &Probe, ids: &str) {
    t.until("the open file has its new owner", || probe.run("fstat f owner") == ids);
    t.until("the cached file has its new owner", || probe.run("stat g owner") == ids);
}

fn renaming_a_user_or_a_group_moves_its_files_on_every_host(t: &Test) {
    t.add_accounts(1, &["karin", "katja"], 61100);
    t.add_accounts(2, &["karin", "katja"], 62100);
    let (a, b) = t.probes();
    a.run("put f x; put g x; chown f 61100 61100; chown g 61100 61100; setacl g access 61100");
    a.run("open f f r");
    b.gives("open f f r; stat g owner", "62100 62100");
    assert_eq!(named_entries(t, 2, "g"), "user:62100:r-x");

    t.sh(1, "kinfs ids rename . --user karin katja");
    until_owned(t, &a, "61101 61100");
    until_owned(t, &b, "62101 62100");
    t.until("the ACL has the new name", || named_entries(t, 2, "g") == "user:62101:r-x");
    t.sh(2, "kinfs ids rename . --group karin katja");
    until_owned(t, &a, "61101 61101");
    until_owned(t, &b, "62101 62101");

    // The old name is free for somebody else.
    b.run("put later x; chown later 62100 62100");
    a.gives("stat later owner", "61100 61100");
}

fn renaming_a_user_to_one_that_has_files_joins_them(t: &Test) {
    t.add_accounts(1, &["lars", "leon"], 61110);
    t.add_accounts(2, &["lars", "leon"], 62110);
    let (a, b) = t.probes();
    a.run("put f x; put g x; put his x; chown f 61110 0; chown g 61110 0; chown his 61111 0");
    a.run("open f f r");
    b.run("open f f r; stat g owner; stat his owner");

    t.sh(1, "kinfs ids rename . --user lars leon");
    for (probe, leon) in [(&a, "61111 0"), (&b, "62111 0")] {
        until_owned(t, probe, leon);
        probe.gives("stat his owner", leon);
    }
    t.probe_as(2, 62111).run("chmod g 600; chmod his 600");
    t.probe_without_peers(2).gives("stat g owner", "62111 0");
}

fn only_an_unsquashed_root_may_rename_a_user(t: &Test) {
    t.add_accounts(1, &["magda", "marta"], 61120);
    let a = t.probe(1);
    a.run("put f x; chown f 61120 0");
    let rename = "kinfs ids rename . --user magda marta";
    for id in [61120, 61121] {
        t.sh(1, &format!("{0} kinfs --version; ! {0} {rename}", as_user(id)));
    }
    t.on(1, &format!("cd {}; ! {rename}", t.mount_squashed(1)));
    t.probe_without_peers(1).gives("stat f owner", "61120 0");

    t.sh(1, rename);
    t.until("root's rename shows", || a.run("stat f owner") == "61121 0");
}
