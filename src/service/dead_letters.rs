//! Putting a message in the dead queue, and giving it another chance.

use super::{Fault, Service, world};
use crate::broker::topology::Queue;
use crate::domain::identity::RequestId;
use crate::wire::dead_letter::{DeadLetter, Remains};
use crate::wire::message::Properties;

impl Service {
    /// Returns once the broker has the letter, waiting for it if need be.
    pub async fn bury(&self, remains: Remains<'_>) -> Result<(), Fault> {
        let letter = DeadLetter::seal(remains, &self.keys, world::random()?, world::now())?;
        let body = serde_json::to_vec(&letter)
            .map_err(|_| Fault::Internal("a dead letter could not be written"))?;
        let properties = Properties::default();
        self.persist(|| self.publisher.enqueue(Queue::Dead, body.clone(), &properties)).await?;
        self.metrics.dead_letters.inc();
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

    /// Publishes a letter's message again, to the queue that it came from.
    pub async fn revive(&self, letter: &DeadLetter) -> Result<(), Fault> {
        let (properties, body) = letter.open(&self.keys)?;
        if letter.truncated || properties.expired {
            return Err(Fault::Internal("the message was cut short, or had expired"));
        }
        let queue = self
            .publisher
            .topology()
            .find(&letter.queue)
            .filter(|queue| matches!(queue, Queue::Inbound(_) | Queue::Delivery(_)));
        let queue =
            queue.ok_or(Fault::Internal("the message came from none of the worker's queues"))?;
        if let Some(id) = letter.request_id.as_deref().and_then(|id| RequestId::parse(id).ok()) {
            self.store.forget_failure(&id).await?;
        }
        Ok(self.publisher.enqueue(queue, body, &properties).await?)
    }
}
