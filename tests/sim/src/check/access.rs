//! The specification of an inode's mode and policy.

use super::linearize::Model;
use kinfs_proto::{meta::Changes, Policy};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    mode: u16,
    policy: &'static str,
}

#[derive(Debug)]
pub enum AccessOp {
    Mode(u16),
    Pinned(Policy),
    Chmod(u16),
    Pin(Policy),
}

impl AccessOp {
    /// What a request has to set for this operation.
    pub fn changes(&self) -> Changes {
        match *self {
            Self::Chmod(mode) => Changes { mode: Some(mode), ..Changes::default() },
            Self::Pin(policy) => Changes { policy: Some(policy), ..Changes::default() },
            Self::Mode(_) | Self::Pinned(_) => Changes::default(),
        }
    }
}

impl Default for Access {
    fn default() -> Self {
        Self { mode: 0o755, policy: Policy::Adaptive.name() }
    }
}

impl Model for Access {
    type Op = AccessOp;

    fn explains(&self, op: &AccessOp) -> Option<bool> {
        match *op {
            AccessOp::Mode(mode) => Some(self.mode == mode),
            AccessOp::Pinned(policy) => Some(self.policy == policy.name()),
            _ => None,
        }
    }

    fn after(&self, op: &AccessOp) -> Option<Self> {
        match *op {
            AccessOp::Chmod(mode) => Some(Self { mode, ..*self }),
            AccessOp::Pin(policy) => Some(Self { policy: policy.name(), ..*self }),
            _ => None,
        }
    }
}
