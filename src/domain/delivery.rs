//! The way of a session's message: the one place that decides what follows a send.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::method::Channel;
use super::session::{Ending, Session};
use super::time::Moment;
use super::timeline::{Event, Step};

const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(8);
/// Each retry of an unconfirmed send may be one more message on the phone and on the bill.
const LONGEST_BACKOFF_IN_DOUBT: Duration = Duration::from_secs(60);

/// A lease also runs out while Redis is away. Its holder then gets this long to report after all.
const LATE_REPORT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    /// A job for this attempt is in the queue, or is owed to it.
    Queued,
    /// One worker holds the attempt, so a duplicate job sends nothing.
    Sending {
        holder: u64,
        until: Moment,
    },
    Waiting {
        until: Moment,
    },
    Sent,
    Failed,
    Skipped,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub channel: Channel,
    /// Masked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    pub progress: Progress,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provider: Option<String>,
    /// Counts the messages asked for: 1, and one more with each resend.
    pub message: u32,
    pub asked: Moment,
    /// Counts jobs. A job for any attempt but the current one is stale.
    pub attempt: u32,
    /// The attempt's place in the route.
    pub position: usize,
    /// How many times the route has been gone through without success.
    pub round: u32,
    /// Whether a failure in this round may pass.
    pub may_pass: bool,
    /// Sends that did, or may have, put the code in the user's hands. While there is one, no
    /// failure ends the login.
    pub possible_arrivals: u32,
    /// Custom delivery has put the code in the result.
    pub revealed: bool,
}

/// How a provider classifies a failed send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// Not sent; may work later.
    Retry,
    /// May or may not have been sent.
    Unknown,
    /// Will not work for this destination, through any provider.
    Recipient,
    /// Will not work through this provider until someone mends its setup.
    Account,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub kind: FailureKind,
    /// Our own words, never the provider's: those may quote the code or the destination.
    pub detail: String,
    /// How long the provider asked us to stay away.
    pub wait: Option<Duration>,
}

impl Failure {
    pub fn new(kind: FailureKind, detail: impl Into<String>) -> Failure {
        Failure { kind, detail: detail.into(), wait: None }
    }
}

/// How one attempt went.
#[derive(Clone, Debug)]
pub struct Report {
    pub attempt: u32,
    pub provider: Option<String>,
    pub result: Result<(), Failure>,
    /// The route has another provider after this one.
    pub has_next: bool,
    /// From 0 to 1. It spreads out the retries of logins that failed together.
    pub jitter: f64,
}

impl Delivery {
    pub fn new(channel: Channel, to: Option<String>, now: Moment) -> Delivery {
        Delivery {
            channel,
            to,
            progress: Progress::Queued,
            provider: None,
            message: 1,
            asked: now,
            attempt: 1,
            position: 0,
            round: 0,
            may_pass: false,
            possible_arrivals: 0,
            revealed: false,
        }
    }

    /// Replaces whatever was under way with a new message.
    pub fn restart(&mut self, channel: Channel, to: Option<String>, now: Moment) {
        *self = Delivery {
            message: self.message + 1,
            attempt: self.attempt + 1,
            possible_arrivals: self.possible_arrivals,
            revealed: self.revealed,
            ..Delivery::new(channel, to, now)
        };
    }

    /// The session has ended. A send in flight is left to report for itself.
    pub fn abandon(&mut self, deadline: Moment) {
        self.progress = match self.progress {
            Progress::Waiting { until } if until >= deadline => Progress::Failed,
            Progress::Queued | Progress::Waiting { .. } => Progress::Skipped,
            other => other,
        };
    }

    pub fn next_wake(&self) -> Option<Moment> {
        match self.progress {
            Progress::Sending { until, .. } | Progress::Waiting { until } => Some(until),
            _ => None,
        }
    }

    fn queue(&mut self, position: usize) {
        self.attempt += 1;
        self.position = position;
        self.progress = Progress::Queued;
    }

    fn backoff(&self, jitter: f64) -> Duration {
        let longest =
            if self.possible_arrivals > 0 { LONGEST_BACKOFF_IN_DOUBT } else { LONGEST_BACKOFF };
        let full = FIRST_BACKOFF.saturating_mul(2u32.saturating_pow(self.round)).min(longest);
        full.mul_f64(0.5 + jitter.clamp(0.0, 1.0) / 2.0)
    }
}

impl Session {
    /// Takes `attempt` for `holder` until the lease ends. Only after `true` may the code be sent.
    pub fn begin_send(&mut self, attempt: u32, holder: u64, lease: Duration, now: Moment) -> bool {
        self.expire_if_due(now);
        if !self.is_live() || self.delivery.attempt != attempt {
            return false;
        }
        match self.delivery.progress {
            Progress::Queued => self.delivery.possible_arrivals += 1,
            // Our own commit, whose answer was lost.
            Progress::Sending { holder: current, .. } if current == holder => {}
            _ => return false,
        }
        self.delivery.progress = Progress::Sending { holder, until: now + lease };
        true
    }

    /// Records how an attempt went, and sets what happens next. A repeat changes nothing.
    pub fn finish_send(&mut self, report: &Report, now: Moment) {
        let Delivery { attempt, round, .. } = self.delivery;
        let awaited = match self.delivery.progress {
            Progress::Sending { .. } => attempt == report.attempt,
            // A success that outlasted its lease still spares the user a duplicate.
            Progress::Waiting { .. } => report.result.is_ok() && attempt == report.attempt,
            Progress::Queued => report.result.is_ok() && round > 0 && attempt == report.attempt + 1,
            _ => false,
        };
        if !awaited {
            return;
        }
        self.delivery.provider.clone_from(&report.provider);
        let (event, detail) = match &report.result {
            Ok(()) => (Event::Sent, None),
            Err(failure) if failure.kind == FailureKind::Unknown => {
                (Event::SendUnconfirmed, Some(failure.detail.clone()))
            }
            Err(failure) => (Event::SendFailed, Some(failure.detail.clone())),
        };
        let step = Step::new(now, event).on(self.delivery.channel);
        self.note(Step { provider: report.provider.clone(), detail, ..step });
        match &report.result {
            Ok(()) => {
                self.delivery.progress = Progress::Sent;
                self.delivery.revealed |= self.delivery.channel == Channel::Custom;
            }
            Err(failure) => self.after_failure(failure, report, now),
        }
        self.expire_if_due(now);
    }

    fn after_failure(&mut self, failure: &Failure, report: &Report, now: Moment) {
        let live = self.is_live();
        let delivery = &mut self.delivery;
        if failure.kind != FailureKind::Unknown {
            delivery.possible_arrivals = delivery.possible_arrivals.saturating_sub(1);
        }
        delivery.may_pass |= matches!(failure.kind, FailureKind::Retry | FailureKind::Unknown);
        let worth_trying = live && failure.kind != FailureKind::Recipient;
        if worth_trying && report.has_next {
            delivery.queue(delivery.position + 1);
        } else if worth_trying && delivery.may_pass {
            let wait = delivery.backoff(report.jitter).max(failure.wait.unwrap_or_default());
            delivery.progress = Progress::Waiting { until: now + wait };
            delivery.round += 1;
            delivery.may_pass = false;
        } else {
            delivery.progress = Progress::Failed;
            if delivery.possible_arrivals == 0 {
                self.end(Ending::Undeliverable, now);
            }
        }
    }

    /// Does whatever the passing of time has made due.
    pub fn wake(&mut self, jitter: f64, now: Moment) {
        self.expire_if_due(now);
        match self.delivery.progress {
            Progress::Waiting { until } if until <= now => self.delivery.queue(0),
            Progress::Sending { until, .. } if until <= now => {
                let lost = Failure::new(FailureKind::Unknown, "the worker stopped during the send");
                let (lost, attempt) =
                    (Failure { wait: Some(LATE_REPORT), ..lost }, self.delivery.attempt);
                let report =
                    Report { attempt, provider: None, result: Err(lost), has_next: false, jitter };
                self.finish_send(&report, now);
            }
            _ => {}
        }
    }
}
