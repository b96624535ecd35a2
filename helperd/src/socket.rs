//! Turns an authenticated connection into a socket that the kernel can use by itself.

use kinfs_auth::Failure;
use nix::errno::Errno;
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::{TcpTlsRx, TcpTlsTx, TcpUlp, TlsCryptoInfo};
use nix::{libc, setsockopt_impl, sockopt_impl};
use rustls::{Connection, ConnectionTrafficSecrets};
use std::net::TcpStream;
use tokio_rustls::TlsStream;

sockopt_impl!(
    /// Promises that records have no padding, so that the kernel can decrypt straight into pages.
    ExpectNoPadding,
    SetOnly,
    libc::SOL_TLS,
    libc::TLS_RX_EXPECT_NO_PAD,
    bool
);

/// Makes a blocking socket: bare if `clear`, and otherwise with the session's keys in the kernel.
pub fn for_kernel(
    stream: TlsStream<tokio::net::TcpStream>,
    clear: bool,
) -> Result<TcpStream, Failure> {
    let (socket, tls) = kinfs_auth::leave_tls(stream)?;
    let socket = socket
        .into_std()
        .and_then(|socket| socket.set_nonblocking(false).map(|()| socket))
        .map_err(|error| Failure::io("cannot prepare the socket", &error))?;
    if !clear {
        offload(&socket, tls).map_err(explain)?;
    }
    Ok(socket)
}

fn offload(socket: &TcpStream, tls: Connection) -> nix::Result<()> {
    let secrets = tls.dangerous_extract_secrets().map_err(|_| Errno::EPROTO)?;
    setsockopt(socket, TcpUlp::default(), b"tls")?;
    setsockopt(socket, TcpTlsTx, &crypto_info(secrets.tx)?)?;
    setsockopt(socket, TcpTlsRx, &crypto_info(secrets.rx)?)?;
    setsockopt(socket, ExpectNoPadding, &true)
}

/// One direction's key, and the number of its next record.
fn crypto_info((sequence, secrets): (u64, ConnectionTrafficSecrets)) -> nix::Result<TlsCryptoInfo> {
    let ConnectionTrafficSecrets::Aes128Gcm { key, iv } = secrets else {
        return Err(Errno::EPROTO);
    };
    // The kernel keeps TLS 1.2's split of the 12-byte nonce.
    let (salt, iv) = iv.as_ref().split_first_chunk().ok_or(Errno::EPROTO)?;
    Ok(TlsCryptoInfo::Aes128Gcm(libc::tls12_crypto_info_aes_gcm_128 {
        info: libc::tls_crypto_info {
            version: libc::TLS_1_3_VERSION,
            cipher_type: libc::TLS_CIPHER_AES_GCM_128,
        },
        iv: iv.try_into().map_err(|_| Errno::EPROTO)?,
        key: key.as_ref().try_into().map_err(|_| Errno::EPROTO)?,
        salt: *salt,
        rec_seq: sequence.to_be_bytes(),
    }))
}

fn explain(errno: Errno) -> Failure {
    match errno {
        Errno::ENOENT | Errno::ENOPROTOOPT => Failure {
            errno: libc::ENOPROTOOPT,
            reason: "the kernel lacks its tls module or AES-GCM; try \"modprobe -a tls gcm\""
                .into(),
        },
        _ => Failure::io("cannot hand TLS to the kernel", &errno.into()),
    }
}
