//! `kinfs status` and `kinfs top`, and how the screens fit.

use crate::support::*;
use std::io::{BufRead, BufReader};

const SMALL: (u16, u16) = (24, 80);
/// The store is capped, so that the host's own disk has no say in how full the store is.
const CAPPED: &[&str] = &["--size", "8M"];

#[tokio::test]
async fn status_goes_from_down_to_healthy_and_warns_of_a_mount_that_is_away() {
    let rig = Rig::new(CAPPED);
    let (code, report) = status(&rig);
    assert_eq!((code, &report["health"]), (4, &json!("failure")));
    assert_eq!(each(&report["problems"], "text"), ["rank 0, share 0: the server is down"]);
    assert_eq!(each(&report["problems"], "advice"), ["start it with \"kinfs serve\""]);

    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let (mut meta, _) = mount(&server, &host, 1).await;
    create(&mut meta, "file").await;
    let (code, report) = status(&rig);
    assert_eq!((code, &report["problems"]), (0, &json!([])));
    let cluster = &report["cluster"];
    assert_eq!(each(&cluster["servers"], "state"), ["serving"; 2]);
    assert_eq!(each(&cluster["servers"], "pid"), [server.process.id(); 2]);
    assert_eq!(each(&cluster["servers"], "address"), [server.address.as_str(); 2]);
    assert_eq!(json!([cluster["space"]["total"], cluster["inodes"]]), json!([8 << 20, 2]));
    assert_eq!(each(&cluster["clients"], "host"), ["n1"]);

    drop(meta);
    while clients(&rig)[0]["state"] != "away" {}
    let (code, report) = status(&rig);
    assert_eq!(code, 3);
    assert_eq!(each(&report["problems"], "text"), ["mounts are away: n1"]);
}

#[tokio::test]
async fn status_warns_of_space_that_is_nearly_full() {
    let rig = Rig::new(CAPPED);
    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let request =
        data::Request::Allocate { ticket: rig.ticket(&host, 9, 1), offset: 0, len: 15 << 19 };
    let reply = Client::new(&server, &host, Channel::Data, 1).await.ask(request).await;
    assert!(matches!(reply, data::Reply::Synced { .. }), "{reply:?}");
    let (code, report) = status(&rig);
    assert_eq!((code, each(&report["problems"], "kind")), (3, vec![json!("space")]));
}

#[test]
fn status_finds_a_separate_io_server_by_its_address_and_misses_it_when_it_stops() {
    let (rig, remote) = (Rig::new(&[]), Rig::new(CAPPED));
    for key in ["keys/server.credential", "keys/ticket.key"] {
        fs::copy(rig.dir.join(key), remote.dir.join(key)).unwrap();
    }
    let iod = remote.serve(&["--role", "iod"]);
    rig.configure(&format!("role = 'mds'\niod = '{}'", iod.address));
    let mds = rig.serve(&[]);
    let (code, report) = status(&rig);
    assert_eq!(code, 0, "{report}");
    let pids = [mds.process.id(), iod.process.id()];
    assert_eq!(each(&report["cluster"]["servers"], "pid"), pids);

    drop(iod);
    let (code, report) = status(&rig);
    assert_eq!(code, 4);
    assert_eq!(each(&report["cluster"]["servers"], "state"), ["serving", "down"]);
}

#[tokio::test]
async fn status_and_clients_fit_a_small_terminal_and_keep_everything_for_a_pipe() {
    let rig = Rig::new(CAPPED);
    let (server, name) = (rig.serve(&[]), "a-long-name.".repeat(5));
    let host = rig.enroll(&[name.as_str()]);
    let mut mounts = Vec::new();
    for number in 1..=9 {
        mounts.push(mount(&server, &host, number).await);
    }
    let status = shown(rig.command("status"), SMALL);
    assert_fits(&status, SMALL);
    assert!(status.contains("9 mounts of 1 host") && status.contains("and 4 more"), "{status}");
    assert!(succeeds(&mut rig.command("status")).contains(&name));

    let (piped, narrow) =
        (succeeds(&mut rig.command("clients")), shown(rig.command("clients"), SMALL));
    assert_fits(&narrow, SMALL);
    let heads = Vec::from_iter(piped.lines().next().unwrap().split_whitespace());
    assert!(heads.len() == 11 && heads.iter().all(|head| narrow.contains(*head)), "{narrow}");
    assert_eq!((piped.lines().count(), piped.matches(&name).count()), (10, 9));
    assert_eq!(shown(rig.command("clients"), (24, 250)), piped);
}

#[tokio::test]
async fn top_counts_what_is_done_names_who_does_it_to_what_and_ends_with_its_reader() {
    let (rig, server, host) = Rig::serving(&[]);
    let (mut meta, _) = mount(&server, &host, 0xa1).await;
    let mut contents = Client::new(&server, &host, Channel::Data, 0xa1).await;
    let (before, ticket) = (create(&mut meta, "before").await, create(&mut meta, "b\x1busy").await);
    contents.write(before, 0, &[1; 512]).await;

    let mut command = rig.command("top");
    command.args(["--json", "--interval", "0.1", "--count", "1200"]).stdout(Stdio::piped());
    let mut top = command.spawn().unwrap();
    let mut lines = BufReader::new(top.stdout.take().unwrap()).lines();
    let mut next = move || {
        serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap()["cluster"].take()
    };
    assert_eq!(next()["busiest_files"], json!([]));
    contents.write(ticket, 0, &[1; 4096]).await;
    let (mut frames, mut written) = (Vec::new(), 0);
    while frames.is_empty() || written == 0 {
        let frame = next();
        written += frame["counts"]["bytes_written"].as_u64().unwrap();
        frames.extend(Some(frame).filter(|frame| frame["busiest_files"] != json!([])));
    }
    let mut file = json!({ "operations": 1, "read": 0, "written": 4096, "borrowed": 0 });
    let mut client = file.clone();
    (file["inode"], file["path"]) = (json!(ticket.ino.0.to_string()), json!(r"/b\x1busy"));
    (client["mount"], client["host"]) = (json!("00000000000000a1"), json!("n1"));
    assert_eq!(frames[0]["busiest_files"], json!([file]));
    assert_eq!(frames[0]["busiest_clients"], json!([client]));
    assert_eq!(written, 4096);

    drop(next);
    assert!(top.wait().unwrap().success());
}

#[tokio::test]
async fn top_redraws_within_a_terminal_and_prints_plain_frames_into_a_pipe() {
    let (rig, server, host) = Rig::serving(&[]);
    let (mut meta, _) = mount(&server, &host, 1).await;
    let mut contents = Client::new(&server, &host, Channel::Data, 1).await;
    let mut tickets = Vec::new();
    for number in 0..30 {
        tickets.push(create(&mut meta, &format!("{number:0200}.dat")).await);
    }
    let top = |count: &str| {
        let mut command = rig.command("top");
        command.args(["--interval", "0.1", "--count", count]);
        command
    };
    let command = top("10");
    let watching = thread::spawn(move || shown(command, SMALL));
    for &ticket in tickets.iter().cycle().take_while(|_| !watching.is_finished()) {
        contents.read(ticket, 0, 1).await;
    }
    let screen = watching.join().unwrap().replace("\x1b[K", "").replace("\x1b[J", "");
    let frames = Vec::from_iter(screen.split("\x1b[H").skip(1));
    assert_eq!(frames.len(), 10);
    for frame in &frames {
        assert_fits(frame, (SMALL.0 - 1, SMALL.1));
        assert!(frame.contains("  FILE\n") && !frame.contains('\x1b'), "{frame}");
    }
    assert!(screen.contains("0...0") && screen.contains(".dat\n"), "{screen}");

    let piped = succeeds(&mut top("2"));
    assert_eq!(piped.matches("kinfs top at ").count(), 2);
    assert!(!piped.contains('\x1b') && piped.lines().all(|line| line.len() <= 80), "{piped}");
}

#[test]
fn what_cannot_be_watched_gets_one_line() {
    let rig = Rig::new(&[]);
    for verb in ["status", "top"] {
        assert_eq!(fails(kinfs().arg(verb).arg(rig.scratch.path()), "neither"), 1);
    }
    fails(rig.command("top").args(["--interval", "0"]), "an interval is");
    fails(rig.command("top").args(["--count", "0"]), "--count");
    fails(&mut rig.command("explain"), "not on a kinfs mount");
    rig.configure("leese = 1");
    assert_eq!(fails(&mut rig.command("status"), "line 1"), 1);
}
