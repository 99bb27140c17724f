//! RabbitMQ: connections, the queues and exchanges, publishing and consuming.

mod acks;
pub mod browser;
mod connection;
pub mod consumer;
mod frames;
pub mod publisher;
pub mod topology;
mod transport;

pub use connection::{AmqpSettings, Dialer};
#[cfg(test)]
pub use frames::Frames;

/// Always worth trying again. A message may have arrived all the same.
#[derive(Clone, Debug, thiserror::Error)]
#[error("RabbitMQ at {address} is unavailable: {cause}")]
pub struct BrokerError {
    pub address: String,
    pub cause: String,
    /// It answered, and would not take the message.
    is_refusal: bool,
}

/// What went wrong, before it is known which broker it was.
#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Amqp(#[from] lapin::Error),
    #[error("no answer in time")]
    Timeout(#[from] tokio::time::error::Elapsed),
    #[error("a name is longer than 255 bytes")]
    LongName,
    #[error("it refused the message")]
    Refused,
    #[error("{0}")]
    Other(&'static str),
}

/// lapin's own conversion panics on a long name.
fn short(name: &str) -> Result<lapin::types::ShortString, Trouble> {
    lapin::types::ShortString::try_new(name.to_owned()).map_err(|_| Trouble::LongName)
}
