//! Consuming one queue, on a connection of its own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use lapin::Acker;
use lapin::message::Delivery;
use lapin::options::{
    BasicAckOptions, BasicCancelOptions, BasicConsumeOptions, BasicQosOptions, QueueDeclareOptions,
};
use lapin::types::{FieldTable, ShortString};
use tokio::time::{sleep, timeout};

use super::connection::Line;
use super::{BrokerError, Dialer, Trouble, short};
use crate::traces;
use crate::wire::message::Properties;

const IDLE_CHECK: Duration = Duration::from_millis(1500);
const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Consumer {
    line: Line,
    deliveries: lapin::Consumer,
    queue: String,
    /// Each unacknowledged message holds a clone.
    in_hand: Arc<()>,
    dialer: Arc<Dialer>,
}

pub struct Received {
    pub body: Vec<u8>,
    pub properties: Properties,
    pub routing_key: String,
    pub receipt: Receipt,
}

impl From<Delivery> for Received {
    fn from(delivery: Delivery) -> Received {
        let text = |value: &Option<ShortString>| value.as_ref().map(ToString::to_string);
        let properties = Properties {
            message_id: text(delivery.properties.message_id()),
            reply_to: text(delivery.properties.reply_to()).filter(|queue| !queue.is_empty()),
            correlation_id: text(delivery.properties.correlation_id()),
            timestamp: *delivery.properties.timestamp(),
            expired: header(&delivery, "x-first-death-reason").as_deref() == Some("expired"),
            traceparent: header(&delivery, traces::HEADER).filter(|value| value.len() <= 255),
        };
        let routing_key = delivery.routing_key.to_string();
        Received {
            body: delivery.data,
            properties,
            routing_key,
            receipt: Receipt { acker: delivery.acker, counted: None },
        }
    }
}

/// Dropped without an ack, it leaves the message to be delivered again once the connection ends.
pub struct Receipt {
    acker: Acker,
    counted: Option<Arc<()>>,
}

impl Receipt {
    /// A failed ack needs no handling: the message comes again, and its outcome is on record.
    pub async fn ack(self) {
        let _ = self.acker.ack(BasicAckOptions::default()).await;
    }
}

impl Consumer {
    /// `prefetch` is how many unacknowledged messages the broker may hand over.
    pub async fn subscribe(
        dialer: &Arc<Dialer>,
        queue: &str,
        prefetch: u16,
    ) -> Result<Consumer, BrokerError> {
        let subscribed = async {
            let line = dialer.dial(queue).await?;
            let deliveries = timeout(SUBSCRIBE_TIMEOUT, start(&line, queue, prefetch)).await??;
            Ok::<_, Trouble>(Consumer {
                line,
                deliveries,
                queue: queue.to_owned(),
                in_hand: Arc::default(),
                dialer: dialer.clone(),
            })
        };
        subscribed.await.map_err(|trouble| dialer.error(trouble))
    }

    /// After an error the consumer is finished: close it and subscribe again.
    pub async fn next(&mut self) -> Result<Received, BrokerError> {
        let next = tokio::select! {
            biased;
            next = self.deliveries.next() => next,
            () = forgotten(&self.line, &self.queue, &self.in_hand) => None,
        };
        let delivery = match next {
            Some(Ok(delivery)) if self.line.is_open() => delivery,
            Some(Err(error)) => return Err(self.dialer.error(error)),
            _ => return Err(self.dialer.error(Trouble::Other("it ended the subscription"))),
        };
        let mut message = Received::from(delivery);
        message.receipt.counted = Some(self.in_hand.clone());
        Ok(message)
    }

    /// Asks for no more messages. Those received can still be acknowledged.
    pub async fn pause(&self) {
        let cancel =
            self.line.channel.basic_cancel(self.deliveries.tag(), BasicCancelOptions::default());
        let _ = timeout(Duration::from_secs(1), cancel).await;
    }

    pub async fn close(self) {
        self.line.close().await;
    }
}

/// Returns if messages wait while we hold none and get none. When a queue is deleted and declared
/// again at once, RabbitMQ can drop its consumers without telling them.
async fn forgotten(line: &Line, queue: &str, in_hand: &Arc<()>) {
    let (Ok(queue), mut were_waiting) = (short(queue), false) else { return };
    loop {
        sleep(IDLE_CHECK).await;
        if were_waiting {
            return;
        }
        if Arc::strong_count(in_hand) == 1 {
            let passive = QueueDeclareOptions { passive: true, ..Default::default() };
            let found =
                Box::pin(line.channel.queue_declare(queue.clone(), passive, FieldTable::default()))
                    .await;
            were_waiting = found.map_or(true, |found| found.message_count() > 0);
        }
    }
}

async fn start(line: &Line, queue: &str, prefetch: u16) -> Result<lapin::Consumer, Trouble> {
    line.channel.basic_qos(prefetch, BasicQosOptions { global: false }).await?;
    let options = BasicConsumeOptions::default();
    Ok(line
        .channel
        .basic_consume(short(queue)?, short("")?, options, FieldTable::default())
        .await?)
}

fn header(delivery: &Delivery, name: &str) -> Option<String> {
    let value = delivery.properties.headers().as_ref()?.inner().get(name)?;
    value.as_long_string().map(ToString::to_string)
}
