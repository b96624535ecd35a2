//! `kinfs backup` and `kinfs restore`.

mod copies;
mod failures;

use crate::support::*;

/// More than all the buffers between a server and the reader of a backup hold.
const BIG: u64 = 6 * MIB;

/// A mount's two connections. It keeps every write grant.
struct Mount {
    meta: Client,
    contents: Client,
}

impl Mount {
    async fn new(mds: &Served, iod: &Served, host: &Credential, id: u64) -> Self {
        let meta = mount(mds, host, id).await.0;
        Self { meta, contents: Client::new(iod, host, Channel::ClearData, id).await }
    }

    /// Makes a file that has `bytes` at each of `offsets`.
    async fn put(&mut self, name: &str, offsets: &[u64], bytes: &[u8]) -> Ticket {
        let ticket = create(&mut self.meta, name).await;
        let mut written = written(0);
        for &offset in offsets {
            self.contents.write(ticket, offset, bytes).await;
            written.size = offset + bytes.len() as u64;
            written.allocated += bytes.len() as u64;
        }
        self.meta.call(&Request::Publish { ino: ticket.ino, written }, &[]).await;
        ticket
    }

    async fn put_big(&mut self) -> Ticket {
        let offsets = Vec::from_iter((0..BIG).step_by(MIB as usize));
        self.put("big", &offsets, &vec![0; MIB as usize]).await
    }

    /// A file's size, and its bytes at `offset`.
    async fn get(&mut self, name: &str, offset: u64, len: u32) -> (u64, Vec<u8>) {
        let (size, ticket) = look_up(&mut self.meta, name).await;
        (size, self.contents.read(ticket, offset, len).await)
    }
}

impl Rig {
    /// The metadata server, and the I/O server if it is `split` off.
    fn serve_both(&self, split: bool) -> (Served, Option<Served>) {
        let iod = split.then(|| self.serve(&["--role", "iod"]));
        self.configure(&iod.iter().fold("lease = 300\n".into(), |text: String, iod| {
            format!("{text}iod = \"{}\"", iod.address)
        }));
        (self.serve(if split { &["--role", "mds"] } else { &[] }), iod)
    }

    /// A backup that gets only as far as its output is read.
    fn piped_backup(&self) -> Child {
        self.backup("-".as_ref()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }
}
