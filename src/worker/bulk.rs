//! Holds a bulk login's place in the window until its message has left.

use super::Worker;
use super::pacer::Ticket;
use crate::domain::identity::RequestId;
use crate::wire::result::{DeliveryStatus, RequestResult};

impl Worker {
    /// `first` is the request's first result.
    pub(super) async fn see_off(&self, first: &RequestResult, ticket: Ticket) {
        let service = &self.service;
        let login = first.login_request_id.as_deref().unwrap_or(&first.request_id);
        let sends = first.error.is_none() && first.expires_at.is_some();
        let Some(login) = RequestId::parse(login).ok().filter(|_| sends) else {
            return ticket.done("");
        };
        let has_left = |result: &RequestResult| {
            if result
                .delivery
                .as_ref()
                .is_some_and(|delivery| delivery.status == DeliveryStatus::Retrying)
            {
                ticket.struggle();
            }
            !result.is_delivering()
        };
        // Every login ends by its deadline, unless Redis has lost it.
        let limit = first
            .expires_at
            .map(|deadline| crate::service::world::now().until(deadline.0))
            .unwrap_or_default();
        let until = || async {
            service.stopping.run_until_cancelled(tokio::time::sleep(limit)).await;
        };
        let result =
            service.persist(|| service.store.await_result(&login, has_left, until())).await;
        match result.ok().flatten().and_then(|result| result.delivery) {
            Some(delivery)
                if matches!(delivery.status, DeliveryStatus::Sent | DeliveryStatus::Delivered) =>
            {
                ticket.done(delivery.provider.as_deref().unwrap_or("custom"));
            }
            Some(delivery) if delivery.status == DeliveryStatus::Skipped => ticket.struggle(),
            _ => {}
        }
    }
}
