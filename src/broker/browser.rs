//! Looking through a queue. What is not acknowledged goes back when the browser closes.

use std::sync::Arc;
use std::time::Duration;

use lapin::options::BasicGetOptions;
use tokio::time::timeout;

use super::acks::Acks;
use super::connection::Line;
use super::consumer::Received;
use super::{BrokerError, Dialer, Trouble, short};

const GET_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Browser {
    line: Line,
    acks: Arc<Acks>,
    queue: String,
    dialer: Arc<Dialer>,
}

impl Browser {
    pub async fn open(dialer: &Arc<Dialer>, queue: String) -> Result<Browser, BrokerError> {
        let line = dialer.dial(&queue).await.map_err(|trouble| dialer.error(trouble))?;
        Ok(Browser {
            acks: Arc::new(Acks::new(&line.channel, 1)),
            line,
            queue,
            dialer: dialer.clone(),
        })
    }

    /// The next message, and how many wait behind it.
    pub async fn next(&self) -> Result<Option<(Received, u32)>, BrokerError> {
        let got = async {
            let get = self.line.channel.basic_get(short(&self.queue)?, BasicGetOptions::default());
            Ok::<_, Trouble>(timeout(GET_TIMEOUT, get).await??)
        };
        let message = got.await.map_err(|trouble| self.dialer.error(trouble))?;
        Ok(message
            .map(|message| (Received::new(message.delivery, &self.acks), message.message_count)))
    }

    pub async fn close(self) {
        self.line.close().await;
    }
}
