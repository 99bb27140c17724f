//! The floor: a 200-byte persistent message through three quorum queues, with confirms and acks,
//! and four Redis writes on the way. It does nothing else.

use std::sync::Arc;

use deadpool_redis::redis::AsyncCommands;
use futures_util::StreamExt;
use lapin::options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use tokio::task::JoinSet;

use crate::support::{Amqp, Stage};
use crate::waiting::Waiting;

const QUEUES: [&str; 3] = ["floor.request", "floor.delivery", "floor.validation"];

pub struct Floor {
    client: Amqp,
    arrived: Arc<Waiting<()>>,
    _consumers: JoinSet<()>,
}

impl Floor {
    pub async fn start(stage: &Stage) -> Floor {
        let (relay, redis) = (Arc::new(stage.amqp().await), stage.redis().await);
        let (arrived, mut consumers) = (Arc::new(Waiting::default()), JoinSet::new());
        for (hop, queue) in QUEUES.into_iter().enumerate() {
            let (line, mut quorum) = (stage.amqp().await, FieldTable::default());
            quorum.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
            let durable = QueueDeclareOptions { durable: true, ..Default::default() };
            line.channel.queue_declare(queue.into(), durable, quorum).await.unwrap();
            line.channel.basic_qos(1000, BasicQosOptions::default()).await.unwrap();
            let consume = line.channel.basic_consume(
                queue.into(),
                "".into(),
                BasicConsumeOptions::default(),
                FieldTable::default(),
            );
            let (mut messages, relay, redis, arrived) =
                (consume.await.unwrap(), relay.clone(), redis.clone(), arrived.clone());
            consumers.spawn(async move {
                let _line = line;
                while let Some(Ok(message)) = messages.next().await {
                    let (relay, mut redis, arrived) =
                        (relay.clone(), redis.clone(), arrived.clone());
                    tokio::spawn(async move {
                        let id = str::from_utf8(&message.data).unwrap().trim_end();
                        for write in 0..if hop == 2 { 2 } else { 1 } {
                            let () = redis
                                .set_ex(format!("floor:{id}:{hop}:{write}"), &message.data, 900)
                                .await
                                .unwrap();
                        }
                        if hop == 0 {
                            relay.publish("", QUEUES[1], &message.data).await
                        } else {
                            arrived.give(id, ())
                        }
                        message.ack(BasicAckOptions::default()).await.unwrap();
                    });
                }
            });
        }
        Floor { client: stage.amqp().await, arrived, _consumers: consumers }
    }

    pub async fn log_in(&self, nth: usize) {
        let (id, body) = (nth.to_string(), format!("{nth:<200}"));
        for queue in [QUEUES[0], QUEUES[2]] {
            let arrival = self.arrived.expect(&id);
            self.client.publish("", queue, body.as_bytes()).await;
            arrival.await;
        }
    }
}
