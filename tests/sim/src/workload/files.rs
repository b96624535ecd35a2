//! System calls on an open file.

use super::Process;
use crate::check::{AccessOp, ContentOp, LogEntry, Loss, NameOp, Offsets, Span};
use crate::executor::MILLISECOND;
use crate::machine::Dependent;
use crate::scenario::Syscall;
use kinfs_client::ops::call::{call, submit};
use kinfs_client::ops::sync::{fsync, SyncScope};
use kinfs_client::ops::{driver::Inode as _, grant::GrantRef, inode::snapshot};
use kinfs_client::{Error, Need, Priority, Result};
use kinfs_host::{File, Inode, Writer};
use kinfs_proto::meta::{CacheMode, Changes, Request};
use kinfs_proto::{Ino, Policy, Time, Version};
use std::ops::Range;

/// Calls other than appends stay below about this offset.
const EXTENT: usize = 14;

fn wide(range: &Range<usize>) -> Range<u64> {
    range.start as u64..range.end as u64
}

/// The modification time of the change that began at `start`. No two changes have the same.
fn time_of(start: u64) -> Time {
    Time { secs: start as i64, nanos: 0 }
}

impl Process {
    pub(super) fn record_access(
        &self,
        ino: Ino,
        start: u64,
        op: AccessOp,
        logged: Option<LogEntry>,
    ) {
        let span = Span { logged, ..self.recorder().span(start, op) };
        self.machine.world.history.borrow_mut().access.entry(ino).or_default().push(span);
    }

    fn record_contents(&self, ino: Ino, start: u64, op: ContentOp) {
        self.sim().trace(|| format!("on {ino:?}:"));
        let span = self.recorder().span(start, (self.machine.index, op));
        self.machine.world.history.borrow_mut().contents.entry(ino).or_default().push(span);
    }

    pub(super) async fn on_file(&self, file: &File, syscall: Syscall) -> Result {
        let (sim, inode, offset) = (self.sim(), &**file.inode(), self.sim().below(EXTENT));
        match syscall {
            Syscall::Link => self.link(inode, self.any_path()).await,
            Syscall::Stat => self.stat(inode).await,
            Syscall::Read if sim.one_in(2) => self.read(file, 0..EXTENT).await,
            Syscall::Read => self.read(file, offset..offset + 1 + sim.below(8)).await,
            Syscall::Load => self.load(file, offset..offset + 1).await,
            Syscall::Access => self.access(inode).await,
            Syscall::Chmod => self.set_access(inode, self.any_chmod()).await,
            Syscall::SetPolicy => {
                let policy = sim.pick(&[Policy::Adaptive, Policy::Notify, Policy::Revalidate]);
                self.set_access(inode, AccessOp::Pin(policy)).await
            }
            Syscall::Touch => self.touch(inode).await,
            Syscall::Write => self.write(file, Some(offset)).await,
            Syscall::Append => self.write(file, None).await,
            Syscall::Truncate => self.truncate(file, offset).await,
            Syscall::Fsync => self.fsync(inode).await,
            Syscall::Audit => self.audit(inode).await,
            Syscall::Lock => self.lock(inode.ino()).await,
            Syscall::ReclaimPages => {
                inode.reclaim_pages().await;
                Ok(())
            }
            Syscall::Abandon => self.abandon_any(file).await,
            _ => unreachable!("{syscall:?} is no call on a file"),
        }
    }

    pub(super) async fn stat(&self, inode: &Inode) -> Result {
        let (start, ino) = (self.sim().moment(), inode.ino());
        let attrs = inode.stat().await?;
        let (size, mtime) = (attrs.size as usize, attrs.mtime.secs);
        self.record_contents(ino, start, ContentOp::Stat { size, mtime });
        self.record_access(ino, start, AccessOp::Mode(attrs.mode), None);
        self.record_names(start, NameOp::Links(ino, attrs.nlink), None);
        Ok(())
    }

    async fn audit(&self, inode: &Inode) -> Result {
        let dir = self.walk(self.sim().below(self.directories().end), b"").await;
        for ino in [inode.ino(), dir.ino()] {
            let question = Need::Status.question(ino, Version(0), 0);
            call(self.machine.client(), &question, Priority::Normal).await?;
        }
        Ok(())
    }

    /// Reads as `read` does, now and then with `O_DIRECT`.
    pub(super) async fn read(&self, file: &File, range: Range<usize>) -> Result {
        let (sim, start, now) = (self.sim(), self.sim().moment(), self.sim().now());
        let write_shared = file.inode().tokens().is_direct();
        let direct = write_shared || sim.one_in(20);
        let cached = if direct { None } else { file.read_cached(&wide(&range)).await? };
        match &cached {
            Some(bytes) => sim.add("cached reads", (sim.now() == now && !bytes.is_empty()).into()),
            None if direct => sim.add("direct reads", write_shared.into()),
            None => sim.count("repeated reads"),
        }
        let bytes = match cached {
            Some(bytes) => bytes,
            None => file.read_direct(&wide(&range)).await?,
        };
        self.record_contents(file.inode().ino(), start, ContentOp::Read { range, bytes });
        Ok(())
    }

    async fn load(&self, file: &File, range: Range<usize>) -> Result {
        let start = self.sim().moment();
        let bytes = file.load(&wide(&range)).await?;
        self.record_contents(file.inode().ino(), start, ContentOp::Read { range, bytes });
        Ok(())
    }

    async fn access(&self, inode: &Inode) -> Result {
        let start = self.sim().moment();
        let attrs = inode.access().await?;
        self.record_access(inode.ino(), start, AccessOp::Mode(attrs.mode), None);
        self.record_access(inode.ino(), start, AccessOp::Pinned(attrs.policy), None);
        Ok(())
    }

    pub(super) fn any_chmod(&self) -> AccessOp {
        AccessOp::Chmod(self.sim().below(0o1000) as u16)
    }

    pub(super) async fn set_access(&self, inode: &Inode, op: AccessOp) -> Result {
        let start = self.sim().moment();
        let (result, logged) = self.recorder().logging(inode.set_attrs(op.changes())).await;
        result.map(|()| self.record_access(inode.ino(), start, op, logged))
    }

    async fn touch(&self, inode: &Inode) -> Result {
        let (start, ino, recorder) = (self.sim().moment(), inode.ino(), self.recorder());
        let changes = Changes { mtime: Some(time_of(start)), ..Changes::default() };
        let (result, logged) = recorder.logging(inode.set_attrs(changes)).await;
        result?;
        recorder.add_dependent(logged, || {
            let (begun, unsynced) = (self.sim().moment(), Offsets::default());
            Dependent::Contents(recorder.span(start, Loss { ino, begun, fenced: None, unsynced }))
        });
        self.record_contents(ino, start, ContentOp::Touch { mtime: start as i64 });
        Ok(())
    }

    /// Writes at `offset`, or else appends. Its bytes show a reader which writes it has seen.
    async fn write(&self, file: &File, offset: Option<usize>) -> Result {
        let (sim, start, inode) = (self.sim(), self.sim().moment(), &**file.inode());
        let (ino, mtime) = (inode.ino(), start as i64);
        let bytes = vec![sim.within(1..256) as u8; 1 + sim.below(6)];
        let writer = file.writer().await?;
        let size = inode.size() as usize;
        let at = offset.unwrap_or(size);
        let changed = at.min(size)..at + bytes.len();
        if changed.end > Offsets::END {
            return Ok(());
        }
        self.recorder().changing(ino, start, changed.clone());
        let result =
            self.write_as_any_program(&writer, inode, at as u64, &bytes, time_of(start)).await;
        self.recorder().changed(ino, changed);
        let op = match offset {
            Some(offset) => ContentOp::Write { offset, bytes, mtime },
            None => ContentOp::Append { offset: at, bytes, mtime },
        };
        result.map(|()| self.record_contents(ino, start, op))
    }

    /// Writes as `write` does, now and then with `O_DIRECT`.
    async fn write_as_any_program(
        &self,
        writer: &Writer<'_>,
        inode: &Inode,
        offset: u64,
        bytes: &[u8],
        mtime: Time,
    ) -> Result {
        let sim = self.sim();
        if inode.tokens().is_direct() {
            sim.count("direct writes");
        } else if snapshot(inode)?.cache_mode == CacheMode::Shared {
            sim.count("writes within a minimum hold time");
        }
        writer.write(offset, bytes, mtime, sim.one_in(20)).await
    }

    async fn truncate(&self, file: &File, size: usize) -> Result {
        let (start, inode, recorder) = (self.sim().moment(), file.inode(), self.recorder());
        let writer = file.writer().await?;
        let (ino, old, mtime) = (inode.ino(), inode.size() as usize, start as i64);
        let at_risk = size.min(old)..Offsets::END;
        recorder.changing(ino, start, at_risk.clone());
        let result = writer.truncate(size as u64, time_of(start)).await;
        // A file that shrinks does so on the server. One that grows is only told to do that later.
        recorder.changed(ino, if result.is_ok() { old..size } else { at_risk });
        // Even a truncation that fails has set the time.
        let op = if result.is_ok() {
            ContentOp::Truncate { size, mtime }
        } else {
            ContentOp::Touch { mtime }
        };
        self.record_contents(ino, start, op);
        result
    }

    async fn fsync(&self, inode: &Inode) -> Result {
        let start = self.sim().moment();
        fsync(inode, SyncScope::All).await.map(|()| self.recorder().synced(inode.ino(), start))
    }

    /// Sends `request` and is killed, letting go of `in_use`. Says whether the request then succeeds.
    pub(super) async fn abandon<T>(&self, request: &Request<'_>, in_use: T) -> bool {
        let pending = submit(self.machine.client(), request, Priority::Normal).await.unwrap();
        let id = self.recorder().last_queued();
        self.sim().sleep(0..MILLISECOND).await;
        drop((pending, in_use));
        self.sim().add("abandoned requests", self.recorder().is_unanswered(id).into());
        self.recorder().succeeds(id).await
    }

    async fn abandon_any(&self, file: &File) -> Result {
        let (sim, machine, inode) = (self.sim(), &self.machine, &**file.inode());
        let (start, ino) = (sim.moment(), inode.ino());
        let result = match sim.below(6) {
            0 => machine.killed_soon(self.read(file, 0..EXTENT)).await,
            1 => machine.killed_soon(self.load(file, 0..1)).await,
            2 if file.is_writable() => machine.killed_soon(file.writer()).await.map(drop),
            3 => {
                if let Some(grant) = GrantRef::try_join(inode) {
                    self.abandon(&Request::Spill { ino }, grant).await;
                }
                Ok(())
            }
            4 => {
                let path = self.any_path();
                let dir = self.parent(path).await;
                self.abandon(&Request::Lookup { place: dir.place(path.name()) }, dir).await;
                Ok(())
            }
            _ => {
                let op = self.any_chmod();
                let request =
                    Request::SetAttrs { caller: inode.caller(), ino, changes: op.changes() };
                if self.abandon(&request, ()).await {
                    self.record_access(ino, start, op, None);
                }
                Ok(())
            }
        };
        sim.add("killed calls", (result == Err(Error::Interrupted)).into());
        result.or_else(|error| (error == Error::Interrupted).then_some(()).ok_or(error))
    }
}
