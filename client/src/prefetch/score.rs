//! Prefetch scores: which programs have been going through one directory after another.
//!
//! A walk over a tree is done with each directory soon after that has become hot. So once prefetch
//! has paid for a program in two directories, it is done at first sight in the next. Each directory
//! in which it pays allows two more guesses, so wrong guesses soon end.

use super::heat::WINDOW;
use kinfs_proto::Instant;

/// How many programs have a score at a time.
const PROGRAMS: usize = 8;
/// The points that one directory earns. A guess needs more than that.
const PROOF: u8 = 2;
const MOST: u8 = 4 * PROOF;

/// Any number that tells one running program from the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Program(pub u32);

#[derive(Default)]
struct Score {
    program: Program,
    points: u8,
    proven: Instant,
}

#[derive(Default)]
pub(super) struct Scores([Score; PROGRAMS]);

impl Scores {
    fn of(&mut self, program: Program, now: Instant) -> Option<&mut Score> {
        self.0.iter_mut().find(|it| it.program == program && now.since(it.proven) < WINDOW)
    }

    /// Prefetch has paid for `program` in one more directory.
    pub(super) fn prove(&mut self, program: Program, proven: Instant) {
        if let Some(score) = self.of(program, proven) {
            (score.points, score.proven) = (MOST.min(score.points + PROOF), proven);
        } else if let Some(oldest) = self.0.iter_mut().min_by_key(|it| it.proven) {
            *oldest = Score { program, points: PROOF, proven };
        }
    }

    /// Uses up one of the guesses of `program`, if it has any.
    pub(super) fn guess(&mut self, program: Program, now: Instant) -> bool {
        let score = self.of(program, now).filter(|score| score.points > PROOF);
        score.map(|score| score.points -= 1).is_some()
    }
}
