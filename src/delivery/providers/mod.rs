//! Providers send one message and classify a failure. They never retry.

pub mod http;
pub mod smtp;
mod smtp_connection;
mod web;

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::Deserialize;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::templates::Content;
use crate::domain::delivery::Failure;
use crate::domain::destination::Destination;
use crate::domain::method::Channel;
use crate::domain::setting::duration;

/// One message on its way out.
pub struct Message {
    /// The same on every retry, so that a gateway can drop duplicates.
    pub id: String,
    pub to: Destination,
    pub content: Content,
}

trait Provider: Send + Sync {
    fn carries(&self, channel: Channel) -> bool;

    /// Must return within `timeout`. Only the provider knows whether a message had left by then.
    fn send<'a>(
        &'a self,
        message: &'a Message,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<(), Failure>>;
}

/// The settings that every kind of provider has.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Limits {
    #[serde(deserialize_with = "optional_duration")]
    timeout: Option<Duration>,
    concurrency: Option<u16>,
}

impl Limits {
    pub const KEYS: [&str; 2] = ["timeout", "concurrency"];
}

fn optional_duration<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

#[derive(Clone, Debug)]
pub enum Kind {
    Http(http::Settings),
    Smtp(smtp::Settings),
}

impl Kind {
    /// Reads the settings of the kind called `name`. `None` if there is no such kind.
    pub fn read<'de, D: serde::Deserializer<'de>>(
        name: &str,
        settings: D,
    ) -> Option<Result<Kind, D::Error>> {
        Some(match name {
            "http" => Deserialize::deserialize(settings).map(Kind::Http),
            "smtp" => Deserialize::deserialize(settings).map(Kind::Smtp),
            _ => return None,
        })
    }

    pub const NAMES: &str = "http or smtp";
}

#[derive(Clone, Debug)]
pub struct ProviderSettings {
    pub kind: Kind,
    pub limits: Limits,
}

/// A configured provider, with its name and its limits.
pub struct Gateway {
    pub name: String,
    pub timeout: Duration,
    pub concurrency: u16,
    provider: Box<dyn Provider>,
    slots: Semaphore,
}

impl Gateway {
    /// An error starts with the key at fault.
    pub fn new(name: &str, settings: &ProviderSettings) -> Result<Gateway, String> {
        let (provider, usual_concurrency): (Box<dyn Provider>, u16) = match &settings.kind {
            Kind::Http(settings) => (Box::new(http::Http::new(settings)?), 256),
            // Mail servers commonly turn a client away at about fifty connections.
            Kind::Smtp(settings) => (Box::new(smtp::Smtp::new(settings)?), 32),
        };
        let timeout = settings.limits.timeout.unwrap_or(Duration::from_secs(10));
        if timeout.is_zero() || timeout > Duration::from_secs(600) {
            return Err("timeout must be longer than zero and at most 10m".to_owned());
        }
        let concurrency = settings.limits.concurrency.unwrap_or(usual_concurrency);
        if concurrency == 0 {
            return Err("concurrency must be at least 1".to_owned());
        }
        let slots = Semaphore::new(concurrency.into());
        Ok(Gateway { name: name.to_owned(), timeout, concurrency, provider, slots })
    }

    pub fn carries(&self, channel: Channel) -> bool {
        self.provider.carries(channel)
    }

    /// Waits for room to send. The session is checked after this, since the wait can be long.
    pub async fn slot(&self) -> Option<SemaphorePermit<'_>> {
        self.slots.acquire().await.ok()
    }

    pub async fn send(&self, message: &Message) -> Result<(), Failure> {
        self.provider.send(message, self.timeout).await
    }
}

fn is_loopback(url: &url::Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost")
        || host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

fn timed_out(timeout: Duration) -> String {
    format!("timeout: no answer within {}", humantime::format_duration(timeout))
}
