//! What the broker gave up on.
//!
//! Every lost connection counts against every message in flight, so most of these are innocent.
//! Each gets one more try, alone. Only a message that does not survive that is given up on.

use std::sync::Arc;

use super::Worker;
use super::inbound::{Effort, Origin};
use super::subscription::{Handler, Room};
use crate::broker::consumer::Received;
use crate::broker::topology::Queue;
use crate::domain::refusal::Refusal;
use crate::service::Fault;
use crate::wire::dead_letter::Remains;
use crate::wire::message::{self, Part};
use crate::wire::request::Lane;

pub(super) struct Abandoned;

impl Handler for Abandoned {
    fn queue(&self) -> Queue {
        Queue::Abandoned
    }

    fn capacity(&self) -> u16 {
        1
    }

    async fn take(&self, worker: &Arc<Worker>, message: Received, _: &Room) {
        let topology = worker.service.publisher.topology();
        let settled = match topology.find(&message.routing_key) {
            Some(Queue::Inbound(lane)) => last_try(worker, lane, &message).await,
            Some(Queue::Delivery(channel)) => worker.settle_job(channel, &message, true).await,
            _ => {
                let error = Refusal::invalid("The message came from none of the worker's queues.");
                let (queue, Received { properties, body, .. }) =
                    (&topology.name(Queue::Abandoned), &message);
                worker
                    .service
                    .bury(Remains { queue, request_id: None, error, properties, body })
                    .await
            }
        };
        if settled.is_ok() {
            message.receipt.ack().await;
        }
    }
}

async fn last_try(worker: &Worker, lane: Lane, message: &Received) -> Result<(), Fault> {
    let service = &worker.service;
    let id = message.properties.message_id.as_deref().unwrap_or_default();
    let fingerprint = service.keys.fingerprint(&[id.as_bytes(), &message.body].concat());
    // Marked in Redis, not counted by the broker: an outage while we wait here is not a try.
    let attempt = fastrand::u64(..);
    let untried = service.persist(|| service.store.begin_last_try(&fingerprint, attempt)).await?;
    let origin = Origin { lane, properties: message.properties.clone() };
    let mut settled = Ok(());
    let parts = message::split(&message.body, &origin.properties, lane);
    let needs_pacing = untried && lane == Lane::Bulk && parts.len() > 1;
    for part in parts {
        settled = match &part {
            // Pacing them here would hold up everything behind, so they go back one by one.
            Part::Request(_, text) if needs_pacing && part.may_send() => {
                let again = || {
                    service.publisher.enqueue(
                        Queue::Inbound(lane),
                        text.clone().into(),
                        &origin.properties,
                    )
                };
                service.persist(again).await
            }
            _ => worker
                .settle(&origin, &part, if untried { Effort::Try(None) } else { Effort::GiveUp })
                .await
                .map(drop),
        };
        if settled.is_err() {
            break;
        }
    }
    service.persist(|| service.store.end_last_try(&fingerprint)).await?;
    settled
}
