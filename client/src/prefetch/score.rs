//! What programs have been doing in one directory after another.
//!
//! A walk over a tree is done with each directory soon after that has become hot. So once prefetch
//! has paid for a program in two, it is done at first sight in the next. Each directory in which it
//! pays allows two more guesses, so wrong ones soon end.

use crate::prefetch::heat::WINDOW;
use kinfs_proto::Instant;

/// Programs that are followed at a time.
const PROGRAMS: usize = 8;
/// What one directory earns, which is not yet a habit.
const PROOF: u8 = 2;
const MOST: u8 = 4 * PROOF;

/// Any number that tells one running program from the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Program(pub u32);

#[derive(Default)]
struct Habit {
    program: Program,
    strength: u8,
    proven: Instant,
}

#[derive(Default)]
pub(crate) struct Habits([Habit; PROGRAMS]);

impl Habits {
    fn of(&mut self, program: Program, now: Instant) -> Option<&mut Habit> {
        self.0.iter_mut().find(|it| it.program == program && now.since(it.proven) < WINDOW)
    }

    /// Prefetch has paid for `program` in one more directory.
    pub(crate) fn prove(&mut self, program: Program, proven: Instant) {
        if let Some(habit) = self.of(program, proven) {
            (habit.strength, habit.proven) = (MOST.min(habit.strength + PROOF), proven);
        } else if let Some(oldest) = self.0.iter_mut().min_by_key(|it| it.proven) {
            *oldest = Habit { program, strength: PROOF, proven };
        }
    }

    /// Uses up one of the guesses of `program`, if it has any.
    pub(crate) fn guess(&mut self, program: Program, now: Instant) -> bool {
        let habit = self.of(program, now).filter(|habit| habit.strength > PROOF);
        habit.map(|habit| habit.strength -= 1).is_some()
    }
}
