//! What the commands say of a cluster, and damage for them to find.

use super::*;
use std::os::unix::fs::FileExt;

pub fn clients(rig: &Rig) -> Vec<Value> {
    serde_json::from_str(&succeeds(rig.command("clients").arg("--json"))).unwrap()
}

/// The exit status, and the report.
pub fn status(rig: &Rig) -> (i32, Value) {
    let output = rig.command("status").arg("--json").output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

/// The `field` of each object in `list`.
pub fn each(list: &Value, field: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

#[track_caller]
pub fn assert_has_problem(rig: &Rig, kind: &str) {
    let (code, report) = status(rig);
    assert!(code > 2 && each(&report["problems"], "kind").contains(&json!(kind)), "{report}");
}

pub fn object(rig: &Rig, ino: Ino) -> PathBuf {
    rig.dir.join(format!("data/{:02x}/{:x}", (ino.0 >> 8) as u8, ino.0))
}

/// Changes each copy of `bytes` in `file`, and says whether there was one.
pub fn corrupt(file: &Path, bytes: &[u8]) -> bool {
    let (image, out) =
        (fs::read(file).unwrap(), fs::File::options().write(true).open(file).unwrap());
    let starts =
        (0..image.len()).filter(|&at| image[at] == bytes[0] && image[at..].starts_with(bytes));
    starts.map(|at| out.write_all_at(b"?", at as u64).unwrap()).count() > 0
}

/// The report, with which the status must agree.
#[track_caller]
pub fn check(rig: &Rig, flags: &[&str]) -> Value {
    let output = rig.command("check").arg("--json").args(flags).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    let report: Value = serde_json::from_slice(&output.stdout).expect(&said);
    println!("{report}");
    assert_eq!(output.status.code(), Some(if report["clean"] == true { 0 } else { 4 }));
    report
}

/// The area and the path of each finding in a list.
pub fn found(list: &Value) -> Vec<String> {
    let word = |value: &Value| value.as_str().unwrap_or("-").to_owned();
    list.as_array().unwrap().iter().map(|f| word(&f["area"]) + " " + &word(&f["path"])).collect()
}
