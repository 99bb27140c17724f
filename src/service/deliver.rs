//! Doing one delivery job: take the attempt, send, and record how it went.

use std::time::Duration;

use super::session::Updated;
use super::{Fault, Service, log, world};
use crate::delivery::providers::Message;
use crate::delivery::templates::Facts;
use crate::domain::delivery::{Failure, FailureKind, Report};
use crate::domain::method::Channel;
use crate::domain::record::Record;
use crate::domain::session::Session;
use crate::wire::job::Job;

/// What a lease allows beyond the provider's timeout, for recording the outcome.
const LEASE_SLACK: Duration = Duration::from_secs(2);

impl Service {
    /// Waits out any outage by itself, so that a message that has left is recorded and not sent again.
    pub async fn deliver(&self, channel: Channel, job: &Job) -> Result<(), Fault> {
        let route = self.routes.of(channel);
        // The route may have become shorter since the job was made.
        let Some(gateway) = route.get(job.position).or(route.last()) else {
            let unrouted = Failure::new(FailureKind::Account, "no provider is routed");
            return self
                .conclude_unsent(
                    channel,
                    job,
                    if channel == Channel::Custom { Ok(()) } else { Err(unrouted) },
                )
                .await;
        };
        let slot = gateway.slot().await;
        let Some((record, session)) = self.begin(channel, job, gateway.timeout).await? else {
            return Ok(());
        };
        let result = match self.compose(job, &record, &session) {
            Ok(message) => gateway.send(&message).await,
            Err(failure) => Err(failure),
        };
        drop(slot);
        let has_next = job.position + 1 < route.len();
        self.finish(job, Some(&gateway.name), result, has_next).await
    }

    /// For a job that the broker gave up on. It counts as a failure that may pass, so that its
    /// retries back off and end with the code.
    pub async fn defer(&self, channel: Channel, job: &Job) -> Result<(), Fault> {
        let failure = Failure::new(FailureKind::Retry, "the job was interrupted too often");
        self.conclude_unsent(channel, job, Err(failure)).await
    }

    async fn conclude_unsent(
        &self,
        channel: Channel,
        job: &Job,
        result: Result<(), Failure>,
    ) -> Result<(), Fault> {
        match self.begin(channel, job, Duration::ZERO).await? {
            Some(_) => self.finish(job, None, result, false).await,
            None => Ok(()),
        }
    }

    /// `None` if the job is stale: its login has ended or moved on, or another worker is sending.
    async fn begin(
        &self,
        channel: Channel,
        job: &Job,
        timeout: Duration,
    ) -> Result<Option<(Record, Session)>, Fault> {
        let holder = fastrand::u64(..);
        let take = |session: &mut Session, now| {
            session.delivery.channel == channel
                && session.begin_send(job.attempt, holder, timeout + LEASE_SLACK, now)
        };
        match self.persist(|| self.update_session(&job.user, &job.login, take)).await? {
            Some(Updated { record: Some(record), session, value: true, .. }) => {
                Ok(Some((record, session)))
            }
            _ => {
                tracing::info!(requestID = %job.login, channel = channel.as_str(), "skipped a stale job");
                Ok(None)
            }
        }
    }

    fn compose(&self, job: &Job, record: &Record, session: &Session) -> Result<Message, Failure> {
        let channel = session.delivery.channel;
        let to = session.destinations().and_then(|destinations| destinations.on(channel));
        let to =
            to.ok_or_else(|| Failure::new(FailureKind::Recipient, "there is no destination"))?;
        // Another worker may hold the key.
        let code = session
            .code(&job.user, &self.keys)
            .map_err(|error| Failure::new(FailureKind::Retry, error.to_string()))?;
        let facts = Facts {
            code: &code,
            life: world::now().until(session.expires),
            name: record.user.display_name.as_deref(),
            app_name: self.policies.of(&record.user.name.domain).app_name.as_deref(),
        };
        let content = self
            .templates
            .render(channel, &facts)
            .map_err(|_| Failure::new(FailureKind::Account, "the message's template failed"))?;
        let id = match session.delivery.message {
            1 => session.id.to_string(),
            number => format!("{}.{number}", session.id),
        };
        Ok(Message { id, to, content })
    }

    async fn finish(
        &self,
        job: &Job,
        provider: Option<&str>,
        result: Result<(), Failure>,
        has_next: bool,
    ) -> Result<(), Fault> {
        let provider = provider.map(str::to_owned);
        let report =
            Report { attempt: job.attempt, provider, result, has_next, jitter: fastrand::f64() };
        let record = |session: &mut Session, now| session.finish_send(&report, now);
        let updated = self.persist(|| self.update_session(&job.user, &job.login, record)).await?;
        log::send(job, &report, updated.as_ref().map(|updated| &updated.session));
        Ok(())
    }
}
