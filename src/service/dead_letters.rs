//! Putting a message in the dead queue.

use super::{Fault, Service, world};
use crate::broker::topology::Queue;
use crate::wire::dead_letter::{DeadLetter, Remains};

impl Service {
    /// Returns once the broker has the letter, waiting for it if need be.
    pub async fn bury(&self, remains: Remains<'_>) -> Result<(), Fault> {
        let letter = DeadLetter::seal(remains, &self.keys, world::random()?, world::now())?;
        let body = serde_json::to_vec(&letter)
            .map_err(|_| Fault::Internal("a dead letter could not be written"))?;
        self.persist(|| self.publisher.enqueue(Queue::Dead, body.clone())).await?;
        tracing::warn!(
            requestID = letter.request_id,
            queue = letter.queue,
            letter = letter.id,
            error = %letter.error.code,
            cause = letter.error.message,
            "moved to the dead queue"
        );
        Ok(())
    }
}
