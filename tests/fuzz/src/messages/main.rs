//! Messages: through the codec, into the metadata server's engine, and into a client's cache. The
//! first byte says which.

#![cfg_attr(fuzzing, no_main)]

mod arbitrary;
mod client;
#[path = "../../../../proto/tests/codec/messages.rs"]
mod messages;
mod server;

use arbitrary::Gen;
use kinfs_fuzz::canonical;
use kinfs_proto::limits::{MAX_BODY, MAX_IO};
use kinfs_proto::{data, encoded_len, hello, meta, peer, to_frame, Header, List};

kinfs_fuzz::target!(run);

fn run(bytes: &[u8]) {
    let Some((kind, bytes)) = bytes.split_first() else { return };
    match kind % 4 {
        0 => frames(bytes),
        1 => message(bytes),
        2 => server::run(Gen::new(bytes)),
        _ => client::run(Gen::new(bytes)),
    }
}

fn frames(mut stream: &[u8]) {
    while let Some((head, rest)) = stream.split_first_chunk() {
        let Ok(Header { body, payload, id }) = Header::parse(head) else { return };
        let (body, payload) = (body as usize, payload as usize);
        assert!(body <= MAX_BODY && payload <= MAX_IO);
        let Some((body, rest)) = rest.split_at_checked(body) else { return };
        if let Some(request) =
            canonical::<meta::Request>(body).filter(|it| encoded_len(it) == body.len())
        {
            assert_eq!(to_frame(id, &request, payload), Ok([head, body].concat()));
        }
        message(body);
        stream = rest.get(payload..).unwrap_or_default();
    }
}

/// Takes `bytes` for a message of each type.
fn message(bytes: &[u8]) {
    canonical::<hello::Hello>(bytes);
    canonical::<hello::Welcome>(bytes);
    canonical::<meta::Request>(bytes);
    canonical::<meta::Reply>(bytes);
    canonical::<meta::Notice>(bytes);
    canonical::<List<meta::AclLine>>(bytes);
    canonical::<data::Request>(bytes);
    canonical::<data::Reply>(bytes);
    canonical::<peer::Reply>(bytes);
    if let Some(peer::Request::Fetch { fetch }) = canonical(bytes) {
        let len = fetch.len as usize;
        let mut runs = fetch.wanted.runs(len);
        assert!(runs.all(|run| run.start < run.end && run.end <= len.min(MAX_IO)));
    }
}
