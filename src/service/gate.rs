//! Getting a job to a provider that can take it: past open breakers, full lines and rate limits.

use std::time::Duration;

use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Fault, Service, world};
use crate::delivery::breaker::Pass;
use crate::delivery::gateway::Gateway;
use crate::delivery::routes::Route;
use crate::wire::job::Job;

/// How often a waiting job looks at whether its provider is still the one to use.
const SECOND_THOUGHTS: Duration = Duration::from_millis(250);
/// How much of a provider's time is booked in one call to Redis.
const BOOKING: Duration = Duration::from_millis(20);

pub(super) struct Place<'a> {
    pub gateway: &'a Gateway,
    pub pass: Pass,
    /// Where the route goes on after this provider, if it does.
    pub next: Option<usize>,
    _slot: SemaphorePermit<'a>,
}

impl Service {
    /// `None` if the job should make room in the queue for other providers' jobs, or we are stopping.
    pub(super) async fn find_place<'a>(
        &self,
        route: &'a Route,
        job: &Job,
    ) -> Result<Option<Place<'a>>, Fault> {
        loop {
            let Some((position, gateway)) = choose(route, job.position) else { return Ok(None) };
            let Some(_in_line) = gateway.join_line() else { return Ok(None) };
            let mut slot = std::pin::pin!(gateway.slot());
            let slot = loop {
                match timeout(SECOND_THOUGHTS, &mut slot).await {
                    Ok(slot) => break slot,
                    Err(_) if self.stopping.is_cancelled() => return Ok(None),
                    Err(_)
                        if choose(route, job.position).is_some_and(|(now, _)| now == position) => {}
                    Err(_) => break None,
                }
            };
            let Some(slot) = slot else { continue };
            // Its breaker may have opened meanwhile, or another job may have taken the probe.
            let pass = match gateway.breaker.enter(Instant::now()) {
                Some(pass) => pass,
                None if choose(route, job.position).is_some_and(|(now, _)| now != position) => {
                    continue;
                }
                None => Pass::Usual,
            };
            let Some(paced) = self.stopping.run_until_cancelled(self.keep_pace(gateway, job)).await
            else {
                return Ok(None);
            };
            paced?;
            return Ok(Some(Place {
                gateway,
                pass,
                next: Some(position + 1).filter(|&next| next < route.len()),
                _slot: slot,
            }));
        }
    }

    /// Waits for this job's turn under `per_second`, and for a pause that the provider asked for.
    async fn keep_pace(&self, gateway: &Gateway, job: &Job) -> Result<(), Fault> {
        if let Some(until) = gateway.breaker.throttled_until(Instant::now()) {
            sleep_until(until).await;
        }
        let Some(interval) = gateway.interval else { return Ok(()) };
        let record = self.persist(|| self.store.record(&job.user)).await?;
        let session = record.as_ref().and_then(|record| record.session(&job.login));
        let deadline = session
            .filter(|session| session.delivery.attempt == job.attempt)
            .map(|session| session.expires);
        let mut booked = gateway.booked.lock().await;
        // A backlog of dead jobs must not use up the turns of live ones.
        if deadline.is_none_or(|deadline| deadline <= world::now()) {
            return Ok(());
        }
        if booked.start + interval > booked.end || booked.end < Instant::now() {
            let span = interval * (BOOKING.div_duration_f64(interval) as u32).max(1);
            let wait = self.persist(|| self.store.book_provider(&gateway.name, span)).await?;
            let start = Instant::now() + wait;
            *booked = start..start + span;
        }
        let turn = booked.start;
        booked.start += interval;
        sleep_until(turn).await;
        Ok(())
    }
}

/// The first provider from `position` on that is in service. If none is, trying beats giving up.
/// The route may have become shorter since the job was made.
fn choose(route: &Route, position: usize) -> Option<(usize, &Gateway)> {
    let now = Instant::now();
    let mut rest = route
        .iter()
        .map(|gateway| &**gateway)
        .enumerate()
        .skip(position.min(route.len().saturating_sub(1)));
    rest.clone().find(|(_, gateway)| gateway.breaker.is_in_service(now)).or_else(|| rest.next())
}
