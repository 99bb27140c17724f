//! Providers send one message and classify a failure. They never retry.

mod http;
mod kannel;
mod smtp;
mod smtp_connection;
mod sns;
mod twilio;
mod vonage;
mod web;

use std::time::Duration;

use futures_util::future::BoxFuture;
use reqwest::header::HeaderMap;
use serde::Deserialize;

use super::templates::Content;
use crate::domain::delivery::Failure;
use crate::domain::destination::Destination;
use crate::domain::method::Channel;

/// One message on its way out.
pub struct Message {
    /// The same on every retry, so that a gateway can drop duplicates.
    pub id: String,
    pub channel: Channel,
    pub to: Destination,
    pub content: Content,
    /// How much longer the code works. Delivering it later is no use.
    pub life: Duration,
    pub receipt_url: Option<String>,
}

/// A request to a receipt URL.
pub struct Notice<'a> {
    pub url: String,
    pub headers: &'a HeaderMap,
    pub query: Vec<(String, String)>,
    pub body: Vec<(String, String)>,
}

impl Notice<'_> {
    pub fn field(&self, name: &str) -> Option<&str> {
        self.query
            .iter()
            .chain(&self.body)
            .find(|(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    /// A failure's status, and its number if the field called `code` holds one. Free text is left out.
    fn undelivered(&self, status: &str, code: &str) -> Verdict {
        let code = self
            .field(code)
            .filter(|code| code.len() <= 5)
            .and_then(|code| code.parse::<u32>().ok());
        Verdict::Undelivered(format!(
            "the receipt says {status}{}",
            code.map(|code| format!(", error {code}")).unwrap_or_default()
        ))
    }
}

pub enum Verdict {
    Delivered,
    Undelivered(String),
    UnderWay,
}

pub type Sending<'a> = BoxFuture<'a, Result<(), Failure>>;

pub trait Provider: Send + Sync {
    fn carries(&self, channel: Channel) -> bool {
        channel == Channel::Sms
    }

    /// Must return within `timeout`. Only the provider knows whether a message had left by then.
    fn send<'a>(&'a self, message: &'a Message, timeout: Duration) -> Sending<'a>;

    /// Connects, and sends nothing.
    fn probe(&self) -> Sending<'_>;

    fn takes_receipts(&self) -> bool {
        false
    }

    /// `None` if it lacks the provider's own signature.
    fn read_receipt(&self, _: &Notice) -> Option<Verdict> {
        None
    }
}

#[derive(Clone, Debug)]
pub enum Kind {
    Http(http::Settings),
    Kannel(kannel::Settings),
    Smtp(smtp::Settings),
    Sns(sns::Settings),
    Twilio(twilio::Settings),
    Vonage(vonage::Settings),
}

impl Kind {
    pub const NAMES: &str = "http, kannel, smtp, sns, twilio or vonage";

    /// Reads the settings of the kind called `name`. `None` if there is no such kind.
    pub fn read<'de, D: serde::Deserializer<'de>>(
        name: &str,
        settings: D,
    ) -> Option<Result<Kind, D::Error>> {
        Some(match name {
            "http" => Deserialize::deserialize(settings).map(Kind::Http),
            "kannel" => Deserialize::deserialize(settings).map(Kind::Kannel),
            "smtp" => Deserialize::deserialize(settings).map(Kind::Smtp),
            "sns" => Deserialize::deserialize(settings).map(Kind::Sns),
            "twilio" => Deserialize::deserialize(settings).map(Kind::Twilio),
            "vonage" => Deserialize::deserialize(settings).map(Kind::Vonage),
            _ => return None,
        })
    }

    /// An error starts with the key at fault.
    pub fn build(&self) -> Result<Box<dyn Provider>, String> {
        Ok(match self {
            Kind::Http(settings) => Box::new(http::Http::new(settings)?),
            Kind::Kannel(settings) => Box::new(kannel::Kannel::new(settings)?),
            Kind::Smtp(settings) => Box::new(smtp::Smtp::new(settings)?),
            Kind::Sns(settings) => Box::new(sns::Sns::new(settings)?),
            Kind::Twilio(settings) => Box::new(twilio::Twilio::new(settings)?),
            Kind::Vonage(settings) => Box::new(vonage::Vonage::new(settings)?),
        })
    }
}

fn is_loopback(url: &url::Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost")
        || host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

pub fn timed_out(timeout: Duration) -> String {
    format!("timeout: no answer within {}", humantime::format_duration(timeout))
}
