//! Whether a server, or a peer server, can talk to whoever has sent a hello.

use kinfs_proto::hello::{Hello, MAGIC};
use kinfs_proto::limits::{MIN_PROTOCOL_VERSION, PROTOCOL_VERSION};
use kinfs_proto::{decode, decode_prefix, Features};

const UPGRADE_CLIENT: &str =
    "upgrade kinfs on the client, and reboot it so that the new module loads";

/// Decodes a hello of any release, for a server that has `own` features. The error is the reason
/// for a refusal, with the way out.
pub fn accept_hello(bytes: &[u8], own: Features) -> Result<Hello, String> {
    let start = bytes.strip_prefix(&MAGIC).and_then(<[u8]>::split_first_chunk);
    let (version, rest) = start.ok_or("the client does not speak kinfs")?;
    let version = u32::from_le_bytes(*version);
    if version < MIN_PROTOCOL_VERSION {
        return Err(format!(
            "the client has protocol version {version} and the server version {PROTOCOL_VERSION}; \
             {UPGRADE_CLIENT}"
        ));
    }
    // The features come first, since one that is required may have changed all that follows.
    let malformed = |_| format!("the hello of protocol version {version} is malformed");
    let theirs: Features = decode_prefix(rest).map_err(malformed)?;
    if let Some(bits) = theirs.lacking_for(own) {
        return Err(format!(
            "the client lacks features that the server requires ({bits:#x}); {UPGRADE_CLIENT}"
        ));
    }
    if let Some(bits) = own.lacking_for(theirs) {
        return Err(format!(
            "the server lacks features that the client requires ({bits:#x}); upgrade kinfs on the \
             server"
        ));
    }
    decode(bytes).map_err(malformed)
}
