// SPDX-License-Identifier: GPL-2.0

//! Conversions between the kernel's plain types and their counterparts in the protocol.

use kinfs_proto::{meta, Instant, Kind, Time};
use sys::clock::{Deadline, Timestamp};
use sys::{inode::FileType, lock, ops};

/// A type of the kernel that the protocol has too.
pub(crate) trait ToWire {
    type Wire;
    fn to_wire(self) -> Self::Wire;
}

/// A type of the protocol that the kernel has too.
pub(crate) trait ToKernel {
    type Kernel;
    fn to_kernel(self) -> Self::Kernel;
}

/// Implements both traits for two types whose variants, or whose fields, have the same names.
macro_rules! counterparts {
    ($kernel:path, $wire:path, $($shape:tt)*) => {
        impl ToWire for $kernel {
            type Wire = $wire;
            fn to_wire(self) -> $wire {
                counterparts!(@convert self, $wire, to_wire, $($shape)*)
            }
        }

        impl ToKernel for $wire {
            type Kernel = $kernel;
            fn to_kernel(self) -> $kernel {
                counterparts!(@convert self, $kernel, to_kernel, $($shape)*)
            }
        }
    };
    (@convert $from:ident, $to:path, $method:ident, enum $($variant:ident)*) => {
        match $from {
            $(Self::$variant => <$to>::$variant,)*
        }
    };
    (@convert $from:ident, $to:path, $method:ident, struct $($same:ident)*; $($other:ident)*) => {{
        type To = $to;
        To { $($same: $from.$same,)* $($other: $from.$other.$method(),)* }
    }};
}

counterparts!(FileType, Kind, enum File Directory Symlink Fifo Socket CharDevice BlockDevice);
counterparts!(Timestamp, Time, struct secs nanos;);
counterparts!(ops::RenameMode, meta::RenameMode, enum Replace NoReplace Exchange);
counterparts!(ops::XattrMode, meta::XattrMode, enum Any MustBeNew MustExist);
counterparts!(lock::LockClass, meta::LockClass, enum Range Whole);
counterparts!(lock::LockMode, meta::LockMode, enum Unlocked Shared Exclusive);
counterparts!(lock::Lock, meta::Lock, struct owner pid start end; class mode);

impl ToKernel for Instant {
    type Kernel = Deadline;
    fn to_kernel(self) -> Deadline {
        Deadline(self.0)
    }
}
