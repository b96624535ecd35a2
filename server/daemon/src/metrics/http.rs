//! As much of HTTP as a scraper needs: one `GET /metrics` on each connection.

use super::of_servers;
use crate::admin::{Detail, Responder};
use crate::limits::{MAX_SCRAPES, MAX_SCRAPE_HEAD, SCRAPE_TIMEOUT};
use crate::net::listen::RETRY_ACCEPT;
use std::{io, sync::Arc};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
const OK: &str = "200 OK";
const TOO_LARGE: &str = "431 Request Header Fields Too Large";

pub async fn serve(listener: TcpListener, responder: Arc<Responder>) {
    let scrapes = Arc::new(Semaphore::new(MAX_SCRAPES));
    while let Ok(scrape) = scrapes.clone().acquire_owned().await {
        let Ok((socket, address)) = listener.accept().await else {
            sleep(RETRY_ACCEPT).await;
            continue;
        };
        let responder = responder.clone();
        tokio::spawn(async move {
            if !matches!(timeout(SCRAPE_TIMEOUT, respond(socket, &responder)).await, Ok(Ok(()))) {
                tracing::debug!(%address, "a scrape has broken off");
            }
            drop(scrape);
        });
    }
}

async fn respond(mut socket: TcpStream, responder: &Responder) -> io::Result<()> {
    let (mut head, mut len) = (vec![0; MAX_SCRAPE_HEAD], 0);
    let status = loop {
        match socket.read(&mut head[len..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => len += more,
        }
        if let Some(status) = status_for(&head[..len]) {
            break status;
        }
    };
    let (kind, body) = match status {
        OK => (METRICS, of_servers(&[responder.report(Detail::Counters).await], &[])),
        _ => ("text/plain", "this is kinfs; GET /metrics\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nAllow: GET\r\n\
         Connection: close\r\n\r\n{body}",
        body.len()
    );
    socket.write_all(response.as_bytes()).await?;
    socket.shutdown().await
}

/// The status of the response, unless more of the `head` has to come first.
fn status_for(head: &[u8]) -> Option<&'static str> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let parsed = request.parse(head);
    let path = request.path.and_then(|target| target.split('?').next());
    Some(match parsed {
        Ok(httparse::Status::Partial) if head.len() < MAX_SCRAPE_HEAD => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => TOO_LARGE,
        Err(_) => "400 Bad Request",
        Ok(_) if request.method != Some("GET") => "405 Method Not Allowed",
        Ok(_) if path != Some("/metrics") => "404 Not Found",
        Ok(_) => OK,
    })
}
