//! One attempt at a request.

use crate::coherence::Touch;
use crate::engine::intake::Rounds;
use crate::session::access::Credential;
use crate::session::parking::Ticket;
use crate::ConnId;
use arrayvec::ArrayVec;
use kinfs_proto::meta::{Fact, Outcome, Request};
use kinfs_proto::{encode, encoded_len, ClientId, Error, Ino, List, RequestId};

/// The most that a request touches: a rename's two names and two inodes.
const MOST: usize = 4;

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
    /// The client whose `ReturnDelegation` it waits for.
    pub owner: Option<ClientId>,
    /// Whether it has itself ended what it waited for, and only has to start again.
    pub over: bool,
    /// Its waits for fetches, since it last waited for anything else.
    pub rounds: Rounds,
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

/// The facts of a reply, encoded as they come so that they borrow nothing.
#[derive(Default)]
pub struct Facts {
    count: u32,
    bytes: Vec<u8>,
}

impl Facts {
    pub fn push(&mut self, fact: Fact<'_>) {
        let start = self.bytes.len();
        self.bytes.resize(start + encoded_len(&fact), 0);
        encode(&fact, &mut self.bytes[start..]).expect("room was made for it");
        self.count += 1;
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn list(&self) -> List<'_, Fact<'_>> {
        List::encoded(self.count, &self.bytes)
    }
}

pub struct Call<'a> {
    pub from: Origin,
    pub request: &'a Request<'a>,
    /// The claims of the previous attempt.
    pub claimed: &'a [Touch],
    pub wait: Wait,
    /// For the reply. No notice may be sent to the requester once there is one, because holds
    /// record the position that the reply is going to have.
    pub facts: Facts,
    /// Whether it comes from an owner's log. Then there is nobody to tell, and nothing to wait for.
    pub logged: bool,
}

impl<'a> Call<'a> {
    pub fn new(from: Origin, request: &'a Request<'a>, claimed: &'a [Touch]) -> Self {
        let (wait, facts) = Default::default();
        Self { from, request, claimed, wait, facts, logged: false }
    }
}
