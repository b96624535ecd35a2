//! Waiting for writeback.
//!
//! A kernel's own waits for it can neither be killed nor time out. So no page stays under writeback while
//! a server is out of reach: it becomes dirty again, and whoever needs it stored waits here.

use super::driver::{Inode, Mount, WHOLE};
use super::io;
use crate::base::{Error, Host, Result};
use crate::file::WriteEvent;
use crate::file::WriteState;
use core::{ops::Range, time::Duration};
use kinfs_proto::limits::{WRITE_ATTEMPTS, WRITE_RETRY, WRITE_TIMEOUT};

/// How far pages have to get.
#[derive(Clone, Copy, PartialEq)]
enum Until {
    Acknowledged,
    Stable,
}

/// Writes `range` back, and waits until it is stable. If the server keeps refusing, or has taken the
/// grant away, this fails and the pages stay dirty.
pub async fn flush(inode: &impl Inode, range: &Range<u64>) -> Result {
    flush_until(inode, range, Until::Stable).await
}

/// Writes all back, and waits until the server has it. It becomes stable in the background.
pub(super) async fn flush_to_close(inode: &impl Inode) -> Result {
    inode.file().record(WriteEvent::CloseBegan);
    let flushed = flush_until(inode, &WHOLE, Until::Acknowledged).await;
    inode.file().record(WriteEvent::CloseEnded);
    flushed
}

async fn flush_until(inode: &impl Inode, range: &Range<u64>, until: Until) -> Result {
    let (file, mut attempts) = (inode.file(), 0);
    loop {
        let before = file.redirtyings();
        // A kernel would wait for earlier writeback itself, but could not be killed.
        inode.wait_writeback(range).await?;
        inode.start_writeback(range).await?;
        match until {
            Until::Stable => inode.wait_writeback(range).await?,
            Until::Acknowledged if inode.is_clean() => {}
            Until::Acknowledged => io::drain(inode).await?,
        }
        if file.redirtyings() == before {
            return Ok(());
        } else if file.writes() == WriteState::Fenced {
            return Err(Error::Io);
        }
        let refusal = file.refusal();
        attempts += u32::from(refusal.is_some());
        if let Some(error) = refusal.filter(|_| attempts == WRITE_ATTEMPTS) {
            return Err(error);
        }
        inode.mount().await_servers(refusal.map_or(Duration::ZERO, |_| WRITE_RETRY)).await?;
    }
}

/// Like [`flush`] for all of the file, whose last chance this is. A server whose disk has failed gets time
/// to be restarted, unless it has just used that up for another file.
pub(super) async fn flush_persistently(inode: &impl Inode) -> Result {
    let (mount, file) = (inode.mount(), inode.file());
    let began = mount.now();
    let error = loop {
        let Err(error) = flush(inode, &WHOLE).await else { return Ok(()) };
        let hopeless = mount.is_closed()
            || file.writes() == WriteState::Fenced
            || mount.peek(|cache| cache.inodes.has_lost_grant(inode.ino()));
        let give_up = || {
            mount.update_data(|data| {
                let (last, now) = (data.gave_up_writing(), mount.now());
                let repeated = last.is_some_and(|last| began < last + WRITE_TIMEOUT);
                (repeated || began + WRITE_TIMEOUT <= now).then(|| *last = Some(now)).is_some()
            })
        };
        if hopeless || give_up() {
            break error;
        }
    };
    file.record(WriteEvent::Fenced);
    Err(error)
}
