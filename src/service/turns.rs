//! Work on one user takes turns within a worker, in the order in which it arrived.
//!
//! This only spares conflicts. Between workers, compare-and-set keeps things right.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use crate::domain::identity::UserKey;

#[derive(Default)]
struct Lines {
    issued: u64,
    /// Each busy user's latest turn: its number, and a receiver that wakes when it ends.
    last: HashMap<UserKey, (u64, oneshot::Receiver<()>)>,
}

#[derive(Clone, Default)]
pub struct Turns(Arc<Mutex<Lines>>);

/// A place in a user's line. Dropping it lets the next one go.
pub struct Turn {
    turns: Turns,
    user: UserKey,
    number: u64,
    previous: Option<oneshot::Receiver<()>>,
    _ended: oneshot::Sender<()>,
}

impl Turns {
    /// Takes a place without waiting, so that a consumer can keep the order of its queue.
    pub fn reserve(&self, user: &UserKey) -> Turn {
        let (ended, receiver) = oneshot::channel();
        let mut lines = self.lines();
        lines.issued += 1;
        let number = lines.issued;
        let previous =
            lines.last.insert(user.clone(), (number, receiver)).map(|(_, previous)| previous);
        Turn { turns: self.clone(), user: user.clone(), number, previous, _ended: ended }
    }

    pub async fn take(&self, user: &UserKey) -> Turn {
        let mut turn = self.reserve(user);
        turn.wait().await;
        turn
    }

    fn lines(&self) -> MutexGuard<'_, Lines> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Turn {
    pub async fn wait(&mut self) {
        if let Some(previous) = self.previous.take() {
            let _ = previous.await;
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut lines = self.turns.lines();
        if lines.last.get(&self.user).is_some_and(|(number, _)| *number == self.number) {
            lines.last.remove(&self.user);
        }
    }
}
