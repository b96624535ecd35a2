//! What the module and the helper write to each other. Nothing here connects to anything.

#![cfg_attr(fuzzing, no_main)]

use kinfs_auth::split_address;
use kinfs_fuzz::canonical;
use kinfs_proto::upcall::{Answer, Downcall, Question, Upcall};
use std::net::IpAddr;

kinfs_fuzz::target!(run);

fn run(bytes: &[u8]) {
    match canonical::<Upcall>(bytes).map(|call| call.question) {
        Some(Question::Connect { server, .. }) => address(server),
        Some(Question::Listen { ip, .. }) => assert_eq!(ip, IpAddr::from(ip).into()),
        _ => {}
    }
    // The module hands this address back in its next `Connect`.
    if let Some(Downcall { answer: Answer::Connected { iod, .. }, .. }) = canonical(bytes) {
        address(iod);
    }
}

fn address(text: &str) {
    match split_address(text) {
        Ok((host, port)) => {
            assert!(!host.is_empty() && text.contains(host));
            if !host.contains(['[', ']']) {
                assert_eq!(split_address(&format!("[{host}]:{port}")).ok(), Some((host, port)));
            }
        }
        Err(failure) => assert!(!failure.reason.contains(char::is_control), "{}", failure.reason),
    }
}
