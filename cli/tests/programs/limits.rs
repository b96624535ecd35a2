//! A client that asks for too much, reads nothing or never stops, and the others beside it.

use crate::support::*;
use std::net::SocketAddr;
use tokio::net::{TcpSocket, TcpStream};

/// The most memory that the server has had, in bytes.
fn peak(server: &Served) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<usize>().unwrap() << 10
}

/// Waits until a counter has passed `floor` and stopped rising, and gives it.
async fn settled(rig: &Rig, name: &str, floor: u64) -> u64 {
    let mut last = 0;
    loop {
        tokio::time::sleep(Duration::from_millis(300)).await;
        if std::mem::replace(&mut last, rig.counter(name)) == last && last > floor {
            return last;
        }
    }
}

#[tokio::test]
async fn a_host_past_its_mounts_or_connections_is_refused_in_words_and_others_are_not() {
    let rig = Rig::new(&[]);
    rig.configure("max_host_mounts = 1");
    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let _first = mount(&server, &host, 1).await;
    let mut second = Client::new(&server, &host, Channel::Meta, 2).await;
    let frame = second.call(&Request::Attach { path: b"/", root: None }, &[]).await;
    assert_eq!(outcome(&frame.body), Outcome::Failed { error: Error::TooMany });
    let _third = Client::new(&server, &host, Channel::Data, 3).await;
    assert_refused(&server.address, &host, Channel::Data, Errno::USERS, "max_host_mounts").await;
    mount(&server, &rig.enroll(&["n2"]), 4).await;
}

#[tokio::test]
async fn silent_connections_from_one_address_keep_nobody_out_and_cannot_fill_the_log() {
    let (_rig, server, host) = Rig::serving(&[]);
    let address: SocketAddr = server.address.parse().unwrap();
    let connect = async || -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 2], 0).into()).unwrap();
        socket.connect(address).await.unwrap()
    };
    let mut silent = Vec::new();
    for _ in 0..MAX_ADDRESS_HANDSHAKES {
        silent.push(connect().await);
    }
    let (excess, burst) = (4 * LOG_RATE.0 as usize, LOG_RATE.0 as usize);
    for _ in 0..excess {
        assert_eq!(connect().await.read(&mut [0]).await.unwrap(), 0);
    }
    mount(&server, &host, 1).await;
    let log = server.log_until("connected");
    let lines = log.iter().filter(|line| line.contains("its address has 512 handshakes")).count();
    assert!((burst..excess / 2).contains(&lines), "{lines}");
}

#[tokio::test]
async fn a_mount_that_reads_no_replies_is_not_listened_to_until_it_does() {
    const REQUESTS: u64 = 4096;
    let (rig, server, host) = Rig::serving(&["--directory-grants", "off"]);
    let (mut deaf, _) = mount(&server, &host, 1).await;
    let ino = attrs(&deaf.call(&creation("dir", Kind::Directory), &[]).await.body).ino;
    let caller = Caller { root: true, checked: None, now: Time::default() };
    let (name, value, mode) = (b"user.x", Some(&[7; MAX_XATTR_VALUE][..]), XattrMode::Any);
    deaf.call(&Request::SetXattr { caller, ino, name, value, mode, permissions: None }, &[]).await;
    let before = peak(&server);

    // Their replies have 256 MiB.
    let frame = |n| to_frame(RequestId::new(n, 1), &Request::GetXattrs { ino }, 0).unwrap();
    deaf.stream.write_all(&Vec::from_iter((1..=REQUESTS).flat_map(frame))).await.unwrap();
    deaf.stream.flush().await.unwrap();
    let heard = settled(&rig, "requests", 64).await;
    assert!(heard < REQUESTS / 4, "{heard}");
    let (mut sibling, _) = mount(&server, &host, 2).await;
    sibling.call(&Request::Renew, &[]).await;
    let grown = peak(&server).saturating_sub(before);
    println!("{heard} requests were read, and the server grew by {} MiB", grown >> 20);
    assert!(grown < MAX_UNSENT);
    deaf.reply_to(RequestId::new(2 * heard, 1)).await;
}

#[tokio::test]
async fn a_host_that_floods_the_metadata_server_does_not_starve_others() {
    const CALLS: u64 = 50;
    let rig = Rig::new(&[]);
    let server = rig.serve(&[]);
    let (mut flooder, _) = mount(&server, &rig.enroll(&["n1"]), 1).await;
    let (mut other, _) = mount(&server, &rig.enroll(&["n2"]), 2).await;
    let ack = to_frame(RequestId::NONE, &Request::Ack { seen: Default::default() }, 0).unwrap();
    let (acks, before) = (ack.repeat(4096), peak(&server));
    let flood = async {
        loop {
            flooder.stream.write_all(&acks).await.unwrap();
            tokio::task::yield_now().await;
        }
    };
    let work = async {
        for _ in 0..CALLS {
            other.call(&Request::Renew, &[]).await;
        }
    };
    tokio::select! {
        biased;
        () = flood => {}
        () = work => {}
    }
    assert!(rig.counter("messages_in") > 10 * CALLS);
    assert!(peak(&server).saturating_sub(before) < MAX_UNSENT);
}

#[tokio::test]
async fn a_host_that_reads_no_contents_has_one_budget_of_memory_for_all_its_connections() {
    const CONNECTIONS: u64 = 32;
    let rig = Rig::new(&[]);
    let (server, host, other) = (rig.serve(&[]), rig.enroll(&["n1"]), rig.enroll(&["n2"]));
    let ticket = create(&mut mount(&server, &host, 1).await.0, "file").await;
    Client::new(&server, &host, Channel::ClearData, 1)
        .await
        .write(ticket, 0, &vec![1; MAX_IO])
        .await;
    let (before, mut deaf) = (peak(&server), Vec::new());
    for id in 0..CONNECTIONS {
        let mut client = Client::new(&server, &host, Channel::ClearData, id).await;
        for slot in 0..64 {
            let read = data::Request::Read { ticket, offset: 0, len: MAX_IO as u32 };
            client.send(RequestId::new(1, slot), &read, &[]).await;
        }
        deaf.push(client);
    }
    settled(&rig, "data_reads", 64).await;
    let grown = peak(&server).saturating_sub(before);
    println!("the server grew by {} MiB", grown >> 20);
    assert!(
        grown < 2 * MAX_HOST_IN_FLIGHT
            && 2 * MAX_HOST_IN_FLIGHT < CONNECTIONS as usize * MAX_IN_FLIGHT
    );
    let mut reader = Client::new(&server, &other, Channel::Data, 1).await;
    assert_eq!(reader.read(rig.ticket(&other, ticket.ino.0, 0), 0, 2).await, [1, 1]);
}

#[tokio::test]
async fn a_message_that_is_too_large_is_refused_by_its_header() {
    let (_rig, server, host) = Rig::serving(&[]);
    for (channel, most) in [(Channel::Meta, MAX_BODY), (Channel::Data, MAX_SHORT_BODY)] {
        let mut client = Client::new(&server, &host, channel, 1).await;
        let header = [&(most as u32 + 1).to_le_bytes()[..], &[0; 12]].concat();
        client.stream.write_all(&header).await.unwrap();
        client.await_end().await;
        server.log_until("a message is too large");
    }
}

#[test]
fn a_name_in_an_error_cannot_steer_the_terminal() {
    let rig = Rig::new(&[]);
    let path = rig.file("a\x1b[2J\r\n\u{202e}b");
    fails(kinfs().arg("clients").arg(path), r"a\u{1b}[2J\r\n\u{202e}b is not a kinfs cluster");
}
