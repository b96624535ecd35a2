//! `kinfs explain`, `status`, `top` and `stats --prometheus`, on a mount.

use crate::prelude::*;
use serde_json::{json, Value};

#[track_caller]
fn parse(text: &str) -> Value {
    serde_json::from_str(text).expect("a JSON object")
}

#[track_caller]
fn explain(t: &Test, guest: u8, path: &str) -> Value {
    parse(&t.sh(guest, &format!("kinfs explain --json {path}")))
}

suite!(ALL:
    explain_names_a_writer_and_its_lock_and_recalls_nothing,
    explain_tells_current_pages_from_outdated_ones_and_fetches_none,
    explain_gives_a_pin_as_the_reason,
    status_and_metrics_of_a_mount_need_no_server,
    top_shows_hits_on_a_client_and_the_busiest_file_on_the_server,
);

fn explain_names_a_writer_and_its_lock_and_recalls_nothing(t: &Test) {
    let a = t.probe(1);
    a.run("open f f w create; write f one; trylock flock f exclusive");
    let mut seen = Value::Null;
    assert_eq!(t.cost(1, || seen = explain(t, 2, "f"))["recalls"], 0);
    let (grant, lock) = (&seen["grants"][0], &seen["locks"][0]);
    assert_eq!(
        json!([grant["host"], grant["grant"], grant["here"]]),
        json!(["client1", "write", false])
    );
    assert_eq!(
        json!([lock["host"], lock["class"], lock["mode"]]),
        json!(["client1", "flock", "exclusive"])
    );
    assert_eq!(explain(t, 1, "f")["grants"][0]["here"], true);

    let text = t.sh(2, "kinfs explain f");
    assert!(text.contains("write grant") && text.contains("exclusive flock"));
    assert!(text.lines().all(|line| line.len() <= 80));
}

fn explain_tells_current_pages_from_outdated_ones_and_fetches_none(t: &Test) {
    t.sh(1, "head -c 65536 /dev/urandom >f; sync f");
    let cost = t.cost(2, || assert_eq!(explain(t, 2, "f")["cached"]["bytes"], 0));
    assert!(!cost.asked_for_data());

    let warm =
        json!({ "status": true, "bytes": 65536, "current": true, "dirty": false, "mapped": false });
    t.until("the file is cached", || {
        t.sh(2, "cat f >/dev/null");
        explain(t, 2, "f")["cached"] == warm
    });
    let generation = explain(t, 2, "f")["generation"].as_u64();
    t.sh(1, "echo more >>f");
    let after = explain(t, 2, "f");
    assert!(after["generation"].as_u64() > generation);
    assert_eq!(after["cached"]["current"], false);
}

fn explain_gives_a_pin_as_the_reason(t: &Test) {
    t.sh(1, "mkdir d; kinfs policy d revalidate");
    let seen = explain(t, 2, "d");
    assert_eq!(
        json!([seen["kind"], seen["regime"], seen["reason"]]),
        json!(["directory", "revalidate", "pinned"])
    );
    t.refused(2, "kinfs explain absent", "No such file");
    t.refused(2, "kinfs explain /tmp", "not on a kinfs mount");
}

fn status_and_metrics_of_a_mount_need_no_server(t: &Test) {
    let status = format!("kinfs status --json {MOUNT}");
    assert_eq!(parse(&t.on(2, &status))["health"], "ok");
    t.cut(2);
    let seen = parse(&t.on(2, &format!("{status} || [ $? = 4 ]")));
    assert_eq!(seen["mounts"][0]["point"], MOUNT);
    let metrics = t.on(2, "kinfs stats --prometheus");
    for name in seen["mounts"][0]["counters"].as_object().expect("counters").keys() {
        let sample = |suffix: &str| format!("kinfs_mount_{name}{suffix}{{mountpoint=\"{MOUNT}\",");
        assert!(metrics.contains(&sample("_total")) || metrics.contains(&sample("")), "no {name}");
    }
}

fn top_shows_hits_on_a_client_and_the_busiest_file_on_the_server(t: &Test) {
    const TOP: &str = "kinfs top --json --interval 0.3 --count 1";
    t.sh(1, "touch warm asked; kinfs policy asked revalidate");
    let b = t.probe(2);
    b.polling("stat warm size; stat asked size", || {
        t.until("guest 2 has hits", || {
            let frame = parse(&t.on(2, &format!("{TOP} {MOUNT}")));
            frame["mounts"][0]["counts"]["hits"].as_u64() > Some(0)
        });
        t.until("the server names the file and who asks for it", || {
            let frame = parse(&t.host(&format!("{TOP} \"$KINFS_DIR\"")));
            frame["cluster"]["busiest_files"][0]["path"] == format!("/{}/asked", t.name)
                && frame["cluster"]["busiest_clients"][0]["host"] == "client2"
        });
    });
}
