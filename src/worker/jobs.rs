//! The delivery queues. Each has its own consumer, so a slow channel holds up no other.

use std::sync::Arc;

use super::subscription::{Handler, Room};
use super::{Worker, guarded};
use crate::broker::consumer::Received;
use crate::broker::topology::Queue;
use crate::delivery::routes::Routes;
use crate::domain::method::Channel;
use crate::domain::refusal::{ErrorCode, Refusal};
use crate::service::Fault;
use crate::wire::dead_letter::Remains;
use crate::wire::job::Job;

const CUSTOM_CONCURRENCY: u16 = 256;

pub(super) struct Jobs {
    channel: Channel,
    capacity: u16,
}

impl Jobs {
    pub fn new(channel: Channel, routes: &Routes) -> Jobs {
        let capacity = match channel {
            Channel::Custom => CUSTOM_CONCURRENCY,
            _ => routes
                .of(channel)
                .iter()
                .map(|gateway| gateway.concurrency)
                .fold(0, u16::saturating_add),
        };
        Jobs { channel, capacity: capacity.max(1) }
    }
}

impl Handler for Jobs {
    fn queue(&self) -> Queue {
        Queue::Delivery(self.channel)
    }

    fn capacity(&self) -> u16 {
        self.capacity
    }

    async fn take(&self, worker: &Arc<Worker>, message: Received, room: &Room) {
        let (place, worker, channel) = (room.place().await, worker.clone(), self.channel);
        room.tasks.spawn(async move {
            let _place = place;
            if worker.settle_job(channel, &message, false).await.is_ok() {
                message.receipt.ack().await;
            }
        });
    }
}

impl Worker {
    /// After an error the message must stay unacknowledged.
    pub(super) async fn settle_job(
        &self,
        channel: Channel,
        message: &Received,
        abandoned: bool,
    ) -> Result<(), Fault> {
        let service = &self.service;
        let (job, error) = match Job::decode(&message.body) {
            Ok(job) => {
                let done = if abandoned {
                    guarded(service.defer(channel, &job)).await
                } else {
                    guarded(service.deliver(channel, &job)).await
                };
                match done {
                    Err(fault) if !fault.may_pass() => (
                        Some(job),
                        Refusal::new(
                            ErrorCode::InternalError,
                            format!("The worker gave up: {fault}."),
                        ),
                    ),
                    done => return done,
                }
            }
            Err(error) => (None, error),
        };
        let queue = &service.publisher.topology().name(Queue::Delivery(channel));
        let request_id = job.as_ref().map(|job| &job.login);
        service
            .bury(Remains {
                queue,
                request_id,
                error,
                properties: &message.properties,
                body: &message.body,
            })
            .await
    }
}
