//! `kinfs doctor`, as far as it does not depend on this host's kernel.

use crate::support::*;

/// The verdict, text and fix of each check, from the credential on.
fn findings(server: &str, credential: &Path) -> Vec<String> {
    let mut doctor = kinfs();
    let end =
        doctor.args(["doctor", "--json", server, "--credential"]).arg(credential).output().unwrap();
    let report: Value = serde_json::from_slice(&end.stdout).unwrap();
    assert_eq!(end.status.success(), report["problem_count"] == 0);
    let all = report["findings"].as_array().unwrap();
    assert!(all.iter().all(|it| (it["verdict"] == "ok") == it["fix"].is_null()), "{report}");
    assert_eq!(
        Vec::from_iter(all[..3].iter().map(|it| &it["check"])),
        ["kernel", "module", "helper"]
    );
    let line = |it: &Value| {
        ["check", "verdict", "text", "fix"].map(|key| it[key].as_str().unwrap_or("")).join(" | ")
    };
    all[3..].iter().map(line).collect()
}

#[test]
fn the_doctor_names_each_fault_of_a_credential_and_a_server_with_its_fix() {
    let rig = Rig::new(&[]);
    let (path, server) = (rig.file("credential"), rig.serve(&[]));
    let address = server.address.clone();
    let finds = |expected: &[(&str, &str)]| {
        let found = findings(&address, &path);
        let fits = |(line, (start, words)): (&String, &(&str, &str))| {
            line.starts_with(start) && line.contains(words)
        };
        assert!(
            found.len() == expected.len() && found.iter().zip(expected).all(fits),
            "{found:#?}"
        );
    };
    finds(&[("credential | problem", "| make one with \"kinfs enroll\"")]);

    fs::write(&path, succeeds(rig.command("enroll").arg("n1"))).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    let reached = [("server | ok", &address[..]), ("clock | ", "")];
    finds(&[("credential | warning", "chmod 600"), reached[0], reached[1]]);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
    finds(&[("credential | ok", "until 20"), reached[0], reached[1]]);
    assert_eq!(succeeds(rig.command("clients").arg("--json")), "[]\n");

    succeeds(rig.command("revoke").arg("n1"));
    finds(&[("credential | ok", ""), ("server | problem", "revoked |")]);
    drop(server);
    finds(&[("credential | ok", ""), ("server | problem", "| start \"kinfs serve\" there")]);
}
