//! What a server gives to Prometheus, to a log and to systemd.

use crate::support::*;
use rustix::process::kill_process;
use std::io::{self, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;

const SCRAPE: &str = "GET /metrics HTTP/1.1\r\nHost: kinfs\r\n\r\n";

/// A server with metrics, and where those are.
fn serve_with_metrics(rig: &Rig) -> (Served, String) {
    rig.configure("metrics = '127.0.0.1:0'");
    let server = rig.serve(&[]);
    let line = server.log_until("giving metrics").pop().unwrap();
    let address = line.split_once("http://").unwrap().1.strip_suffix("/metrics").unwrap().into();
    (server, address)
}

fn exchange(address: &str, request: &str) -> String {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.write_all(request.as_bytes()).unwrap();
    io::read_to_string(socket).unwrap()
}

#[tokio::test]
async fn metrics_have_every_counter_with_its_type() {
    let rig = Rig::new(&[]);
    let ((server, address), host) = (serve_with_metrics(&rig), rig.enroll(&["n1"]));
    let (mut meta, _) = mount(&server, &host, 1).await;
    let ticket = create(&mut meta, "file").await;
    Client::new(&server, &host, Channel::Data, 1).await.write(ticket, 0, b"seven b").await;

    let response = exchange(&address, SCRAPE);
    let (head, scraped) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200 OK\r\n"), "{head}");
    assert!(head.contains(&format!("Content-Length: {}\r\n", scraped.len())), "{head}");
    let printed = succeeds(rig.command("stats").arg("--prometheus"));
    for line in [
        "# TYPE kinfs_server_bytes_written_total counter",
        "kinfs_server_bytes_written_total{office=\"share 0\"} 7.0",
        "kinfs_server_operations_total{office=\"rank 0\",kind=\"create\"} 1.0",
        "# TYPE kinfs_server_clients gauge",
        "kinfs_server_clients{office=\"rank 0\"} 1.0",
        "kinfs_server_up{office=\"rank 0\"} 1.0",
    ] {
        for text in [scraped, printed.as_str()] {
            assert!(text.lines().any(|it| it == line), "{line} is not in\n{text}");
        }
    }
    for name in rig.counters(&[]).into_keys() {
        let wanted = match name.strip_prefix("ops_") {
            Some(kind) => format!("kind=\"{kind}\""),
            None => format!("# HELP kinfs_server_{}", name.replace("_micros", "_seconds")),
        };
        assert!(scraped.contains(&wanted), "{name} is missing");
    }

    drop(server);
    let printed = succeeds(rig.command("stats").arg("--prometheus"));
    assert!(printed.contains("kinfs_server_up{office=\"rank 0\"} 0.0\n"), "{printed}");
}

#[test]
fn the_port_for_metrics_refuses_all_else_and_waits_for_nobody() {
    let rig = Rig::new(&[]);
    let (_server, address) = serve_with_metrics(&rig);
    let _silent = TcpStream::connect(&address).unwrap();
    let endless = format!("GET /{}", "a".repeat(MAX_SCRAPE_HEAD - "GET /".len()));
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\n\r\n", 405),
        ("\x16\x03\x01", 400),
        (endless.as_str(), 431),
        ("GET /metrics?x=1 HTTP/1.0\r\n\r\n", 200),
    ] {
        let response = exchange(&address, request);
        assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{response}");
    }
    let second = Rig::new(&[]);
    let flags = ["--listen", "127.0.0.1:0", "--metrics", address.as_str()];
    fails(second.command("serve").args(flags), "choose another with --metrics");
}

#[test]
fn metrics_are_off_until_asked_for() {
    let rig = Rig::new(&[]);
    let log = rig.serve(&[]).log_until("listening on ");
    assert!(log.iter().all(|line| !line.contains("metrics")), "{log:?}");
}

/// The log of a server that systemd has started, found ready and stopped.
fn supervised(rig: &Rig, flags: &[&str], journal: bool) -> String {
    let scratch = tempfile::TempDir::new().unwrap();
    let [socket, log] = ["notify", "log"].map(|name| scratch.path().join(name));
    let (systemd, file) = (UnixDatagram::bind(&socket).unwrap(), File::create(&log).unwrap());
    systemd.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let notified = || {
        let mut message = [0; 64];
        let len = systemd.recv(&mut message).unwrap_or(0);
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    // Without a journal, the variable is of some other stream.
    let about = file.metadata().unwrap();
    let stream = format!("{}:{}", about.dev(), about.ino() + u64::from(!journal));
    let mut command = rig.command("serve");
    command.args(["--listen", "127.0.0.1:0"]).args(flags).stderr(file);
    let mut server =
        command.env("NOTIFY_SOCKET", &socket).env("JOURNAL_STREAM", stream).spawn().unwrap();
    let first = notified();
    let answers = rig.command("stats").output().unwrap().status.success();
    kill_process(Pid::from_child(&server), Signal::TERM).unwrap();
    assert_eq!(server.wait().unwrap().code(), Some(0));
    assert_eq!((first.as_str(), answers, notified().as_str()), ("READY=1", true, "STOPPING=1"));
    fs::read_to_string(log).unwrap()
}

#[test]
fn a_json_log_has_an_object_on_each_line_and_no_time_under_the_journal() {
    let rig = Rig::new(&[]);
    rig.configure("log_format = 'json'");
    for journal in [false, true] {
        let log = supervised(&rig, &[], journal);
        let lines =
            Vec::from_iter(log.lines().map(|it| serde_json::from_str::<Value>(it).unwrap()));
        let last = lines.iter().find(|line| line["message"] == "stopping").unwrap();
        assert!(last["level"] == "INFO" && last["signal"] == "SIGTERM", "{log}");
        assert_eq!(last["timestamp"].is_null(), journal, "{log}");
    }
}

#[test]
fn flags_override_the_settings_of_the_log() {
    let rig = Rig::new(&[]);
    rig.configure("log_format = 'json'\nlog_level = 'error'");
    assert_eq!(supervised(&rig, &[], false), "");
    let log = supervised(&rig, &["--log-format", "text", "--log-level", "info"], true);
    assert!(log.lines().any(|line| line.trim() == "INFO stopping signal=\"SIGTERM\""), "{log}");
    fails(rig.command("serve").args(["--log-format", "xml"]), "neither text nor json");
    fails(rig.command("serve").args(["--log-level", "loud"]), "not a level");
}
