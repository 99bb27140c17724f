//! A configured provider, with its name, its limits and its breaker.

use std::ops::Range;
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::breaker::{Breaker, Pass};
use super::providers::{Kind, Message, Notice, Provider, Verdict, timed_out};
use crate::domain::delivery::{Failure, FailureKind};
use crate::domain::method::Channel;
use crate::domain::setting::some_duration;
use crate::traces;

/// The settings that every kind of provider has.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Limits {
    #[serde(deserialize_with = "some_duration")]
    timeout: Option<Duration>,
    concurrency: Option<u16>,
    per_second: Option<f64>,
}

impl Limits {
    pub const KEYS: [&str; 3] = ["timeout", "concurrency", "per_second"];
}

#[derive(Clone, Debug)]
pub struct ProviderSettings {
    pub kind: Kind,
    pub limits: Limits,
}

pub struct Gateway {
    pub name: String,
    pub timeout: Duration,
    pub concurrency: u16,
    /// The time between sends, under `per_second`.
    pub interval: Option<Duration>,
    /// What is left of the time that this worker has booked for sends.
    pub booked: Mutex<Range<Instant>>,
    pub breaker: Breaker,
    provider: Box<dyn Provider>,
    slots: Semaphore,
    line: Semaphore,
}

impl Gateway {
    /// An error starts with the key at fault.
    pub fn new(name: &str, settings: &ProviderSettings) -> Result<Gateway, String> {
        let Limits { timeout, concurrency, per_second } = settings.limits;
        let timeout = timeout.unwrap_or(Duration::from_secs(10));
        // Mail servers commonly turn a client away at about fifty connections.
        let concurrency =
            concurrency.unwrap_or(if matches!(settings.kind, Kind::Smtp(_)) { 32 } else { 256 });
        if timeout.is_zero() || timeout > Duration::from_secs(600) {
            return Err("timeout must be longer than zero and at most 10m".to_owned());
        } else if concurrency == 0 {
            return Err("concurrency must be at least 1".to_owned());
        } else if per_second.is_some_and(|rate| !(0.01..=1e6).contains(&rate)) {
            return Err("per_second must be from 0.01 to 1000000".to_owned());
        }
        Ok(Gateway {
            name: name.to_owned(),
            timeout,
            concurrency,
            interval: per_second.map(|rate| Duration::from_secs_f64(1.0 / rate)),
            booked: Mutex::new(Instant::now()..Instant::now()),
            breaker: Breaker::default(),
            provider: settings.kind.build()?,
            slots: Semaphore::new(concurrency.into()),
            line: Semaphore::new(concurrency.into()),
        })
    }

    pub fn carries(&self, channel: Channel) -> bool {
        self.provider.carries(channel)
    }

    pub fn takes_receipts(&self) -> bool {
        self.provider.takes_receipts()
    }

    pub fn read_receipt(&self, notice: &Notice) -> Option<Verdict> {
        self.provider.read_receipt(notice)
    }

    /// A place among the jobs that wait for a slot. `None` when as many wait as can be sent at once.
    pub fn join_line(&self) -> Option<SemaphorePermit<'_>> {
        self.line.try_acquire().ok()
    }

    /// Waits for room to send. The session is checked after this, since the wait can be long.
    pub async fn slot(&self) -> Option<SemaphorePermit<'_>> {
        self.slots.acquire().await.ok()
    }

    pub async fn probe(&self) -> Result<(), Failure> {
        let limit = self.timeout.min(Duration::from_secs(5));
        let probed = tokio::time::timeout(limit, self.provider.probe()).await;
        probed.unwrap_or_else(|_| Err(Failure::new(FailureKind::Retry, timed_out(limit))))
    }

    pub async fn send(&self, message: &Message, pass: Pass) -> Result<(), Failure> {
        let timeout = match pass {
            Pass::Usual => self.timeout,
            Pass::Probe(limit) => self.timeout.min(limit),
        };
        let started = Instant::now();
        let send = async {
            traces::note("votp.provider", &self.name);
            self.provider
                .send(message, timeout)
                .await
                .inspect_err(|failure| traces::fail(&failure.detail))
        };
        let result = traces::calling("send", send).await;
        let was_open = self.breaker.is_open();
        self.breaker.record(&result, started.elapsed(), Instant::now());
        match (was_open, self.breaker.is_open()) {
            (false, true) => tracing::warn!(provider = self.name, "breaker opened"),
            (true, false) => tracing::info!(provider = self.name, "breaker closed"),
            _ => {}
        }
        result
    }
}
