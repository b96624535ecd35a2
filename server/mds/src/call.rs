//! One attempt at a request.

use crate::access::Credential;
use crate::coherence::Touch;
use crate::parking::Ticket;
use crate::ConnId;
use arrayvec::ArrayVec;
use kinfs_proto::meta::{Fact, Outcome, Request};
use kinfs_proto::{ClientId, Error, Ino, RequestId};

/// A rename's four inodes and two names: the most that a request touches or describes.
const MOST: usize = 6;

pub type Touches = ArrayVec<Touch, MOST>;

/// Who asks.
#[derive(Clone, Copy)]
pub struct Origin {
    pub conn: ConnId,
    pub id: RequestId,
    pub client: ClientId,
    pub credential: Credential,
    /// Its place in the order of arrival.
    pub ticket: Ticket,
}

/// What a parked request waits for.
#[derive(Default)]
pub struct Wait {
    /// What it is going to make untrue, and has told every holder of.
    pub claims: Touches,
    /// The file whose grants or pending cut it waits for.
    pub file: Option<Ino>,
    /// The inode on which it waits for earlier requests.
    pub behind: Option<Ino>,
}

/// Why a handler gave up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Failed(Error),
    /// It has filled in [`Call::wait`].
    Parked,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub type Step<T = ()> = Result<T, Stop>;
pub type Answer<'a> = Step<Outcome<'a>>;

pub fn require(condition: bool, otherwise: Error) -> Result<(), Error> {
    condition.then_some(()).ok_or(otherwise)
}

pub fn park_unless(clear: bool) -> Step {
    clear.then_some(()).ok_or(Stop::Parked)
}

pub struct Call<'a> {
    pub from: Origin,
    pub request: &'a Request<'a>,
    /// The claims of the previous attempt.
    pub claimed: &'a [Touch],
    pub wait: Wait,
    /// For the reply. No notice may be sent to the requester once there is one, because holds
    /// record the position that the reply is going to have.
    pub facts: ArrayVec<Fact<'a>, MOST>,
}
