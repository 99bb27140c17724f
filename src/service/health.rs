//! Whether this worker can do its work, and the gauges that say how it stands.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::Service;

/// Anyone may ask, so an answer is kept this long instead of troubling the services again.
const MEMORY: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_millis(900);

#[derive(Default)]
pub struct Observations {
    readiness: Mutex<Option<(Instant, Result<(), &'static str>)>>,
    queues: Mutex<Option<Instant>>,
}

impl Service {
    /// The error says what is wrong, and names no address.
    pub async fn readiness(&self) -> Result<(), &'static str> {
        if self.stopping.is_cancelled() {
            return Err("stopping");
        }
        let mut last = self.observations.readiness.lock().await;
        if let Some((_, verdict)) = last.filter(|(at, _)| at.elapsed() < MEMORY) {
            return verdict;
        }
        let (store, broker) = tokio::join!(
            timeout(PATIENCE, self.store.check_writable()),
            timeout(PATIENCE, self.publisher.check())
        );
        let verdict = match (store, broker) {
            (Ok(Ok(())), Ok(Ok(()))) if *self.unsubscribed.borrow() == 0 => Ok(()),
            (Ok(Ok(())), Ok(Ok(()))) => Err("a queue is not being consumed"),
            (Ok(Ok(())), _) => Err("RabbitMQ takes no messages"),
            _ => Err("Redis takes no writes"),
        };
        last.insert((Instant::now(), verdict)).1
    }

    /// In Prometheus's text format.
    pub async fn measurements(&self) -> String {
        let (readiness, ()) = tokio::join!(self.readiness(), self.measure_queues());
        self.metrics.ready.set(readiness.is_ok().into());
        for gateway in self.routes.gateways() {
            self.metrics
                .breaker_open
                .with_label_values(&[&gateway.name])
                .set(gateway.breaker.is_open().into());
        }
        self.metrics.text()
    }

    async fn measure_queues(&self) {
        let mut last = self.observations.queues.lock().await;
        if last.is_some_and(|at| at.elapsed() < MEMORY) {
            return;
        }
        let waiting = timeout(PATIENCE * 2, self.announcer.declare()).await;
        // No figure is better than an old one.
        self.metrics.queue_messages.reset();
        for (queue, count) in waiting.into_iter().flatten().flatten() {
            self.metrics.queue_messages.with_label_values(&[queue.short_name()]).set(count.into());
        }
        *last = Some(Instant::now());
    }
}
