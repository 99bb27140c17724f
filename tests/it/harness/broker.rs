//! The RabbitMQ that all tests share, and a stock client for it.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use lapin::message::Delivery;
use lapin::options::*;
use lapin::types::FieldTable;
use lapin::{BasicProperties, Channel, Confirmation, Connection, ConnectionProperties};

use super::servers::process::Scratch;
use super::servers::rabbitmq::{Node, PortMapper, RabbitMq};
use super::{eventually, free_port};

pub struct Broker {
    pub server: RabbitMq,
    distribution_port: u16,
    mapper: PortMapper,
    scratch: Scratch,
}

/// Never dropped: it dies when the test process does.
pub static BROKER: LazyLock<Broker> = LazyLock::new(Broker::start);

impl Broker {
    pub fn start() -> Broker {
        let scratch = Scratch::new().unwrap();
        let mapper = PortMapper::start(scratch.path(), free_port()).unwrap();
        let distribution_port = free_port();
        let node = Node {
            folder: scratch.path(),
            mapper: &mapper,
            port: free_port(),
            distribution_port,
            settings: "",
        };
        let mut server = node.start().unwrap();
        let started = Instant::now();
        while !server.is_ready().unwrap() {
            assert!(started.elapsed() < Duration::from_secs(180), "RabbitMQ did not start");
            std::thread::sleep(Duration::from_millis(100));
        }
        Broker { server, distribution_port, mapper, scratch }
    }

    pub async fn control(&self, arguments: &[&str]) {
        let Broker { server, distribution_port, mapper, scratch } = self;
        let node = Node {
            folder: scratch.path(),
            mapper,
            port: server.port,
            distribution_port: *distribution_port,
            settings: "",
        };
        let run = super::Run::guarded(node.command("rabbitmqctl").unwrap().args(arguments)).await;
        assert_eq!(run.status, 0, "{}", run.stdout);
    }
}

pub struct Amqp {
    _connection: Connection,
    pub channel: Channel,
}

impl Amqp {
    pub async fn connect(url: &str) -> Amqp {
        let connection = Connection::connect(url, ConnectionProperties::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        channel.confirm_select(ConfirmSelectOptions::default()).await.unwrap();
        Amqp { _connection: connection, channel }
    }

    /// Whether the broker took it.
    pub async fn try_publish(
        &self,
        exchange: &str,
        key: &str,
        body: &[u8],
        properties: BasicProperties,
    ) -> bool {
        let options = BasicPublishOptions { mandatory: true, ..Default::default() };
        let sent = self.channel.basic_publish(
            exchange.into(),
            key.into(),
            options,
            body,
            properties.with_delivery_mode(2),
        );
        matches!(async { sent.await?.await }.await, Ok(Confirmation::Ack(None)))
    }

    pub async fn take(&self, queue: &str) -> Delivery {
        let get = async || {
            self.channel.basic_get(queue.into(), BasicGetOptions::default()).await.unwrap()
        };
        eventually(&format!("a message in {queue}"), get).await.delivery
    }

    pub async fn take_json(&self, queue: &str) -> serde_json::Value {
        let message = self.take(queue).await;
        message.ack(BasicAckOptions::default()).await.unwrap();
        serde_json::from_slice(&message.data).unwrap()
    }

    pub async fn waiting(&self, queue: &str) -> u32 {
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        self.channel
            .queue_declare(queue.into(), passive, FieldTable::default())
            .await
            .unwrap()
            .message_count()
    }

    pub async fn delete(&self, queue: &str) {
        self.channel.queue_delete(queue.into(), QueueDeleteOptions::default()).await.unwrap();
    }

    pub async fn reply_queue(&self) -> String {
        let exclusive = QueueDeclareOptions { exclusive: true, ..Default::default() };
        self.channel
            .queue_declare("".into(), exclusive, FieldTable::default())
            .await
            .unwrap()
            .name()
            .to_string()
    }
}
