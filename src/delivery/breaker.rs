//! Takes a failing provider out of service, and lets one message through now and then to see
//! whether it is back. Each worker judges for itself, since the fault may be in its own network.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use crate::domain::delivery::{Failure, FailureKind};

const FAILURES_TO_OPEN: u32 = 5;
const FIRST_REST: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(30);
const LONGEST_THROTTLE: Duration = Duration::from_secs(60);
/// A probe is somebody's login, so it is given up on early.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// Every so many probes get the full timeout, in case the provider is back but slow.
const PATIENT_PROBE: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pass {
    Usual,
    Probe(Duration),
}

#[derive(Default)]
struct State {
    failures: u32,
    probes: u32,
    /// Set while the breaker is open.
    next_probe: Option<Instant>,
    throttled_until: Option<Instant>,
    latest_latency: Duration,
}

#[derive(Default)]
pub struct Breaker(Mutex<State>);

impl Breaker {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_open(&self) -> bool {
        self.state().next_probe.is_some()
    }

    /// Whether a message would be let through now, if only as a probe.
    pub fn is_in_service(&self, now: Instant) -> bool {
        self.throttled_until(now).is_none() && self.state().next_probe.is_none_or(|due| due <= now)
    }

    pub fn throttled_until(&self, now: Instant) -> Option<Instant> {
        self.state().throttled_until.filter(|&until| until > now)
    }

    /// `None` while it is out of service.
    pub fn enter(&self, now: Instant) -> Option<Pass> {
        let mut state = self.state();
        match state.next_probe {
            _ if state.throttled_until.is_some_and(|until| until > now) => None,
            None => Some(Pass::Usual),
            Some(due) if due > now => None,
            Some(_) => {
                state.probes += 1;
                state.next_probe =
                    Some(now + FIRST_REST.saturating_mul(state.probes + 1).min(LONGEST_REST));
                let is_patient = state.probes.is_multiple_of(PATIENT_PROBE);
                Some(Pass::Probe(if is_patient {
                    Duration::MAX
                } else {
                    PROBE_TIMEOUT.max(state.latest_latency * 3)
                }))
            }
        }
    }

    pub fn record(&self, result: &Result<(), Failure>, latency: Duration, now: Instant) {
        let mut state = self.state();
        match result {
            Err(Failure { wait: Some(wait), .. }) => {
                state.throttled_until = Some(now + (*wait).min(LONGEST_THROTTLE))
            }
            Err(failure) if failure.kind != FailureKind::Recipient => {
                state.failures += 1;
                if state.failures == FAILURES_TO_OPEN {
                    state.next_probe = Some(now + FIRST_REST);
                }
            }
            // To refuse a recipient, a provider has to be working.
            _ => {
                *state = State {
                    latest_latency: latency,
                    throttled_until: state.throttled_until,
                    ..State::default()
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_on_the_providers_own_failures_and_closes_on_one_good_probe() {
        let (breaker, start) = (Breaker::default(), Instant::now());
        let fail = |kind| breaker.record(&Err(Failure::new(kind, "")), Duration::ZERO, start);
        (0..10).for_each(|_| fail(FailureKind::Recipient));
        (0..4).for_each(|_| fail(FailureKind::Unknown));
        assert_eq!(breaker.enter(start), Some(Pass::Usual));
        fail(FailureKind::Account);
        assert_eq!(breaker.enter(start), None);

        let later = start + FIRST_REST;
        assert_eq!(
            [breaker.enter(later), breaker.enter(later)],
            [Some(Pass::Probe(PROBE_TIMEOUT)), None]
        );
        breaker.record(&Ok(()), Duration::ZERO, later);
        assert_eq!(breaker.enter(later), Some(Pass::Usual));
    }

    #[test]
    fn a_provider_that_asks_for_a_pause_gets_it() {
        let (breaker, start) = (Breaker::default(), Instant::now());
        let wait = Duration::from_secs(3);
        breaker.record(
            &Err(Failure { wait: Some(wait), ..Failure::new(FailureKind::Retry, "") }),
            Duration::ZERO,
            start,
        );
        assert_eq!(
            [breaker.is_in_service(start), breaker.is_in_service(start + wait)],
            [false, true]
        );
    }
}
