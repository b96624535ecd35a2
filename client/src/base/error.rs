//! Why an operation has failed.

use super::OutOfMemory;

/// The result of an operation.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// Why an operation has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// A server has refused it.
    Refused(kinfs_proto::Error),
    /// The calling task has been killed.
    Interrupted,
    /// A server has been out of reach for longer than the caller waits.
    TimedOut,
    /// The mount has been closed, or the request or the data has been lost.
    Io,
    /// A server has said something impossible.
    Protocol,
    /// An allocation has failed.
    OutOfMemory,
    /// The request does not fit a message.
    TooLarge,
    /// Any other Linux error number, from the host.
    Other(u16),
}

impl Error {
    /// The Linux error number that a program sees.
    pub fn errno(self) -> u16 {
        match self {
            Self::Refused(error) => error.errno() as u16,
            Self::Interrupted => 4,
            Self::Io => 5,
            Self::TooLarge => 7,
            Self::OutOfMemory => 12,
            Self::Protocol => 71,
            Self::TimedOut => 110,
            Self::Other(errno) => errno,
        }
    }

    /// The error that has the Linux error number `errno`.
    pub fn from_errno(errno: u16) -> Self {
        let named = [Self::Interrupted, Self::Io, Self::OutOfMemory, Self::TimedOut];
        named.into_iter().find(|error| error.errno() == errno).unwrap_or(Self::Other(errno))
    }

    /// Whether a program would take it for `refusal`.
    pub fn is(self, refusal: kinfs_proto::Error) -> bool {
        self.errno() == Self::Refused(refusal).errno()
    }

    /// Whether the caller has only stopped waiting, so that its request may yet take effect.
    pub fn gave_up(self) -> bool {
        matches!(self, Self::Interrupted | Self::TimedOut)
    }
}

impl From<kinfs_proto::Error> for Error {
    fn from(error: kinfs_proto::Error) -> Self {
        Self::Refused(error)
    }
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}
