//! A model of how two daemons agree that a subtree moves. Packing and applying are the real code.
//!
//! The sender stops its engine and offers the bundle in the cluster map. The receiver stops its own,
//! and agrees. Until then the sender can withdraw. Afterwards each applies the bundle before it
//! serves again. Either can crash between any two of these steps.

use super::store::Store;
use crate::executor::{Nanos, Sim, LEASE, MILLISECOND};
use kinfs_host::Signal;
use kinfs_mds::{Export, TransferStore};
use kinfs_proto::{Error, Ino, Rank};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::future::Future;
use std::rc::Rc;

/// How long a sender waits for another transfer to end, and then for its receiver to agree.
const TIMEOUT: Nanos = LEASE / 2;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Offered,
    /// Each flag says whether that side has applied the bundle.
    Agreed {
        sender: bool,
        receiver: bool,
    },
}

struct Transfer {
    from: Rank,
    export: Export,
    bundle: Rc<[u8]>,
    stage: Stage,
}

#[derive(Default)]
struct State {
    /// The transfer that is under way. There is one at a time, since the root's rank is in each.
    current: Option<Transfer>,
    /// The number of the last offer.
    number: u64,
    /// The rank of each subtree that has ever moved, by its top.
    placement: BTreeMap<Ino, Rank>,
    /// The number of the last move of each, by its top.
    last_moves: BTreeMap<Ino, u64>,
    /// Whether a rank other than the root's has ever given up its last subtree.
    emptied: bool,
}

impl State {
    fn place(&mut self, Export { top, to }: Export) {
        self.last_moves.insert(top, self.number);
        let last = self.placement.insert(top, to).filter(|&last| last != Rank::ROOT);
        self.emptied |= last.is_some_and(|last| self.placement.values().all(|&rank| rank != last));
    }
}

/// The cluster map's entry for transfers.
#[derive(Default)]
pub struct Transfers {
    state: RefCell<State>,
    /// The ranks' signals, which are raised at each change.
    watchers: RefCell<Vec<Rc<Signal>>>,
}

impl Transfers {
    pub fn watch(&self, signal: &Rc<Signal>) {
        self.watchers.borrow_mut().push(signal.clone());
    }

    /// The tops of all subtrees that have ever moved.
    pub fn moved(&self) -> BTreeSet<Ino> {
        self.state.borrow().placement.keys().copied().collect()
    }

    /// The tops of the subtrees that `rank` has had since the move `number`, or an earlier one.
    pub fn received_by(&self, rank: Rank, number: u64) -> Vec<Ino> {
        let State { placement, last_moves, .. } = &*self.state.borrow();
        let received = |top: &Ino| placement[top] == rank && last_moves[top] <= number;
        placement.keys().copied().filter(received).collect()
    }

    /// Whether a rank other than the root's has ever given up its last subtree.
    pub fn has_emptied_a_rank(&self) -> bool {
        self.state.borrow().emptied
    }

    pub fn has_offer_for(&self, rank: Rank) -> bool {
        let current = &self.state.borrow().current;
        current.as_ref().is_some_and(|it| it.stage == Stage::Offered && it.export.to == rank)
    }

    fn stage(&self) -> Option<Stage> {
        self.state.borrow().current.as_ref().map(|transfer| transfer.stage)
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut State) -> T) -> T {
        for watcher in self.watchers.borrow().iter() {
            watcher.raise();
        }
        edit(&mut self.state.borrow_mut())
    }

    fn set_stage(&self, stage: Option<Stage>) {
        self.edit(|state| {
            state.current =
                state.current.take().zip(stage).map(|(it, stage)| Transfer { stage, ..it });
        });
    }
}

/// One rank's side of transfers, while it has no engine.
pub struct Mover<'a, CrashPoint> {
    pub sim: &'a Sim,
    pub rank: Rank,
    pub transfers: &'a Transfers,
    /// The rank's signal, which watches `transfers`.
    pub signal: &'a Signal,
    pub store: &'a Store,
    /// Never returns if the server crashes there, which is then counted under the given name.
    pub crash_point: CrashPoint,
}

impl<CrashPoint: Fn(&'static str) -> F, F: Future<Output = ()>> Mover<'_, CrashPoint> {
    async fn pause(&self, crashes: &'static str) {
        (self.crash_point)(crashes).await;
        self.sim.sleep(0..self.sim.pick(&[MILLISECOND, 20 * MILLISECOND])).await;
    }

    /// Does all that the current transfer needs of this rank, and withdraws its own offer.
    pub async fn settle(&self, store: &mut TransferStore<'_>) {
        loop {
            let Some((from, export, bundle, stage)) =
                (self.transfers.state.borrow().current.as_ref())
                    .map(|it| (it.from, it.export, it.bundle.clone(), it.stage))
            else {
                return;
            };
            let (sending, receiving) = (from == self.rank, export.to == self.rank);
            match stage {
                Stage::Offered if receiving => {
                    self.sim.trace(|| format!("{} agrees to {export:?}", self.rank));
                    self.sim.count(if from == Rank::ROOT {
                        "moves from the root"
                    } else {
                        "moves to the root"
                    });
                    self.transfers.edit(|state| state.place(export));
                    self.transfers
                        .set_stage(Some(Stage::Agreed { sender: false, receiver: false }));
                    self.pause("crashes after agreeing to a move").await;
                }
                Stage::Offered if sending => {
                    self.sim.count("withdrawn moves");
                    self.transfers.set_stage(None);
                }
                Stage::Agreed { sender, receiver }
                    if (sending && !sender) || (receiving && !receiver) =>
                {
                    self.store.blocking(|| store.apply(&bundle)).expect("a bundle applies");
                    self.pause("crashes after applying a move").await;
                    self.mark_applied(sending);
                }
                // Clients hear of this rank from the root's, and must have a whole grace period.
                Stage::Agreed { .. } if receiving && from == Rank::ROOT => {
                    self.signal.until(|| self.transfers.stage() != Some(stage)).await;
                }
                Stage::Offered | Stage::Agreed { .. } => return,
            }
        }
    }

    fn mark_applied(&self, sending: bool) {
        let Some(Stage::Agreed { sender, receiver }) = self.transfers.stage() else {
            panic!("a transfer has ended before both sides applied it");
        };
        let (sender, receiver) = (sender || sending, receiver || !sending);
        self.transfers
            .set_stage((!(sender && receiver)).then_some(Stage::Agreed { sender, receiver }));
    }

    /// Moves a subtree that is ready to leave, or says why it stays.
    pub async fn send(&self, store: &mut TransferStore<'_>, export: Export) -> Result<(), Error> {
        let (sim, transfers) = (self.sim, self.transfers);
        let deadline = sim.now() + TIMEOUT;
        loop {
            self.pause("crashes before offering a move").await;
            self.settle(store).await;
            if transfers.stage().is_none() {
                break;
            } else if sim.now() > deadline {
                return Err(Error::NoRank);
            }
        }
        let number = transfers.state.borrow().number + 1;
        let bundle =
            self.store.blocking(|| store.pack(export, number)).expect("the store works")?;
        let offer =
            Transfer { from: self.rank, export, bundle: bundle.into(), stage: Stage::Offered };
        transfers.edit(|state| (state.current, state.number) = (Some(offer), number));
        self.pause("crashes after offering a move").await;

        let deadline = sim.now() + TIMEOUT;
        let waiting = || transfers.stage() == Some(Stage::Offered);
        sim.wait(self.signal, || Some(if waiting() { deadline } else { 0 })).await;
        self.settle(store).await;
        (store.transfers() >= number).then_some(()).ok_or(Error::NoRank)
    }
}
