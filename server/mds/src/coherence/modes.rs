//! Which cache mode each inode has.

use super::policy::{Chooser, SWEEP};
use super::sharing::Sharing;
use crate::context::Context;
use crate::records::Inode;
use crate::schedule::Timer;
use kinfs_proto::{explain::Reason, meta::CacheMode, Ino, Policy};

/// The two kinds of evidence from which a cache mode is chosen.
#[derive(Default)]
pub struct CacheModes {
    pub chooser: Chooser,
    pub sharing: Sharing,
}

impl CacheModes {
    /// The policy that is in force for `inode`, which may be to choose.
    pub fn policy(cx: &Context, inode: &Inode) -> Policy {
        match inode.attrs.policy {
            Policy::Adaptive => cx.config.policy,
            fixed => fixed,
        }
    }

    pub fn of(&self, cx: &Context, inode: &Inode) -> CacheMode {
        match Self::policy(cx, inode) {
            _ if self.sharing.is_shared(inode, cx.now) => CacheMode::Shared,
            Policy::Revalidate => CacheMode::Revalidate,
            Policy::Adaptive if self.chooser.revalidates(inode.ino()) => CacheMode::Revalidate,
            Policy::Adaptive | Policy::Notify => CacheMode::Notify,
        }
    }

    /// Why `inode` has its cache mode.
    pub fn reason(&self, cx: &Context, inode: &Inode) -> Reason {
        match (self.of(cx, inode), inode.attrs.policy, cx.config.policy) {
            (CacheMode::Shared, ..) => {
                Reason::Shared { writers: self.sharing.writers(inode.ino()) }
            }
            (_, Policy::Adaptive, Policy::Adaptive) => self.chooser.reason(inode.ino()),
            (_, Policy::Adaptive, _) => Reason::Configured,
            _ => Reason::Pinned,
        }
    }

    /// Tells the chooser that `ino` is about to change, and how many holders were `told`.
    pub(super) fn note_update(&mut self, cx: &mut Context, ino: Ino, told: usize) {
        let inode = cx.store.inode(ino).filter(|inode| Self::policy(cx, inode) == Policy::Adaptive);
        if inode.is_some_and(|inode| self.chooser.update(ino, inode.attrs.version, told, cx.now)) {
            cx.timers.arm(Timer::Policy, cx.now + SWEEP);
        }
    }

    /// Forgets the files that have gone quiet.
    pub fn sweep(&mut self, cx: &mut Context) {
        if self.chooser.sweep(cx.now) {
            cx.timers.arm(Timer::Policy, cx.now + SWEEP);
        }
    }
}
