//! System calls on an open file.

use super::Process;
use crate::check::{AccessOp, ContentOp, NameOp, Span};
use crate::executor::MILLISECOND;
use crate::kernel::{File, Position, Using};
use crate::scenario::Syscall;
use kinfs_client::{AcquireStep, Need};
use kinfs_host::LogEntry;
use kinfs_proto::meta::{Changes, Grant, Place, Request};
use kinfs_proto::{Error, Ino, Policy, Time, Version};
use std::ops::Range;

/// Calls other than appends stay below about this offset.
const EXTENT: usize = 14;

impl Process {
    pub(super) fn record_access(
        &self,
        ino: Ino,
        start: u64,
        op: AccessOp,
        logged: Option<LogEntry>,
    ) {
        let span = Span { logged, ..self.kernel.span(start, op) };
        self.kernel.world.history.borrow_mut().access.entry(ino).or_default().push(span);
    }

    fn record_contents(&self, file: &File, start: u64, op: ContentOp) {
        self.sim().trace(|| format!("on {:?}:", file.ino()));
        let history = &mut self.kernel.world.history.borrow_mut();
        let span = self.kernel.span(start, (self.kernel.index, op));
        history.contents.entry(file.ino()).or_default().push(span);
    }

    pub(super) async fn on_file(&self, file: &File, syscall: Syscall) -> Result<(), Error> {
        let (sim, offset) = (self.sim(), self.sim().below(EXTENT));
        match syscall {
            Syscall::Link => self.link(file, self.any_path()).await,
            Syscall::Stat => self.stat(file).await,
            Syscall::Read if sim.one_in(2) => self.read(file, 0..EXTENT).await,
            Syscall::Read => self.read(file, offset..offset + 1 + sim.below(8)).await,
            Syscall::Load => self.load(file, offset..offset + 1).await,
            Syscall::Access | Syscall::Chmod | Syscall::SetPolicy => {
                self.on_mode(file, syscall).await
            }
            Syscall::Fsync => self.kernel.fsync(file).await,
            Syscall::Audit => self.audit(file).await,
            Syscall::Lock => self.lock(file).await,
            Syscall::ReclaimPages => {
                self.kernel.reclaim(file).await;
                Ok(())
            }
            Syscall::Abandon => {
                self.abandon_any(file).await;
                Ok(())
            }
            _ => self.change(file, syscall, offset).await,
        }
    }

    pub(super) async fn stat(&self, file: &File) -> Result<(), Error> {
        let start = self.sim().moment();
        let attrs = file.attrs(&self.mount().current(&file.inode, Need::Status).await?);
        let (size, mtime) = (attrs.size as usize, attrs.mtime.secs);
        self.record_contents(file, start, ContentOp::Stat { size, mtime });
        self.record_access(file.ino(), start, AccessOp::Mode(attrs.mode), None);
        self.record_names(start, NameOp::Links(file.ino(), attrs.nlink), None);
        Ok(())
    }

    async fn audit(&self, file: &File) -> Result<(), Error> {
        let dir = self.walk(self.sim().below(self.directories().end), b"").await;
        for ino in [file.ino(), dir.ino] {
            self.mount().call(&Need::Status.question(ino, Version(0), 0)).await?;
        }
        Ok(())
    }

    pub(super) async fn read(&self, file: &File, range: Range<usize>) -> Result<(), Error> {
        let start = self.sim().moment();
        let bytes = self.kernel.read(file, range.clone()).await?;
        self.record_contents(file, start, ContentOp::Read { range, bytes });
        Ok(())
    }

    async fn load(&self, file: &File, range: Range<usize>) -> Result<(), Error> {
        let start = self.sim().moment();
        let bytes = self.kernel.load(file, range.clone()).await?;
        self.record_contents(file, start, ContentOp::Read { range, bytes });
        Ok(())
    }

    async fn on_mode(&self, file: &File, syscall: Syscall) -> Result<(), Error> {
        let (sim, mount) = (self.sim(), self.mount());
        let start = sim.moment();
        let (changes, op) = match syscall {
            Syscall::Chmod => self.any_chmod(),
            Syscall::SetPolicy => {
                let policy = sim.pick(&[Policy::Adaptive, Policy::Notify, Policy::Revalidate]);
                (Changes { policy: Some(policy), ..Changes::default() }, AccessOp::Pin(policy))
            }
            _ => {
                let attrs = mount.current(&file.inode, Need::Access).await?.attrs;
                self.record_access(file.ino(), start, AccessOp::Mode(attrs.mode), None);
                self.record_access(file.ino(), start, AccessOp::Pinned(attrs.policy), None);
                return Ok(());
            }
        };
        let answer = mount.change(&mount.setting(&file.inode, changes)).await?;
        self.record_access(file.ino(), start, op, answer.logged());
        Ok(())
    }

    pub(super) fn any_chmod(&self) -> (Changes, AccessOp) {
        let mode = self.sim().below(0o1000) as u16;
        (Changes { mode: Some(mode), ..Changes::default() }, AccessOp::Chmod(mode))
    }

    /// Each change has its own time and bytes, so that a reader shows which ones it has seen.
    async fn change(&self, file: &File, syscall: Syscall, offset: usize) -> Result<(), Error> {
        let (sim, kernel) = (self.sim(), &self.kernel);
        let start = sim.moment();
        let (mtime, time) = (start as i64, Time { secs: start as i64, nanos: 0 });
        let bytes = vec![sim.within(1..256) as u8; 1 + sim.below(6)];
        let op = match syscall {
            Syscall::Touch => {
                kernel.touch(file, time).await.map(|()| ContentOp::Touch { mtime })?
            }
            Syscall::Truncate => {
                kernel.truncate(file, offset, time).await?;
                ContentOp::Truncate { size: offset, mtime }
            }
            Syscall::Append => {
                let offset = kernel.write(file, Position::End, &bytes, time).await?;
                ContentOp::Append { offset, bytes, mtime }
            }
            _ => {
                kernel.write(file, Position::At(offset), &bytes, time).await?;
                ContentOp::Write { offset, bytes, mtime }
            }
        };
        self.record_contents(file, start, op);
        Ok(())
    }

    /// Sends `request` and is killed, letting go of `in_use`. Returns when the request is over.
    pub(super) async fn abandon<T>(&self, request: &Request<'_>, in_use: T) {
        let (sim, mount) = (self.sim(), self.mount());
        let call = mount.start(request);
        let id = call.id();
        sim.sleep(0..MILLISECOND).await;
        drop((call, in_use));
        if mount.is_unanswered(id) {
            sim.count("abandoned requests");
        }
        mount.changed.until(|| !mount.is_unanswered(id)).await;
    }

    async fn abandon_any(&self, file: &File) {
        let (sim, ino) = (self.sim(), file.ino());
        let start = sim.moment();
        match sim.below(4) {
            0 => self.abandon(&Need::Contents.question(ino, Version(0), 0), ()).await,
            1 => {
                let path = self.any_path();
                let dir = self.parent(path).await;
                let place = Place { dir: dir.ino, name: path.name() };
                self.abandon(&Request::Lookup { place }, dir).await;
            }
            2 => match self.kernel.next_turn(ino, sim.pick(&[Grant::Read, Grant::Write])).await {
                AcquireStep::Acquire(grant) => {
                    self.abandon(&Request::Acquire { ino, grant }, ()).await
                }
                AcquireStep::Ready => {
                    let turn = Using(self.mount(), ino);
                    if self.mount().peek(|cache| cache.inodes.has_write_grant(ino)) {
                        self.abandon(&Request::Spill { ino }, turn).await;
                    }
                }
                _ => {}
            },
            _ => {
                let (changes, op) = self.any_chmod();
                self.abandon(&self.mount().setting(&file.inode, changes), ()).await;
                self.record_access(file.ino(), start, op, None);
            }
        }
    }
}
