//! Kannel's `sendsms` interface.

use std::time::Duration;

use reqwest::Method;
use serde::Deserialize;

use super::web::{self, Endpoint};
use super::{Message, Notice, Provider, Sending, Verdict};
use crate::delivery::segments::needs_unicode;
use crate::domain::delivery::{Failure, FailureKind};
use crate::domain::setting::Secret;

/// Delivered (1), not delivered (2), and refused by the SMS centre (16).
const RECEIPT_MASK: &str = "19";

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    url: Secret,
    username: String,
    password: Secret,
    from: String,
    smsc: Option<String>,
    ca: Option<String>,
}

pub struct Kannel {
    endpoint: Endpoint,
    settings: Settings,
}

impl Kannel {
    pub fn new(settings: &Settings) -> Result<Kannel, String> {
        web::require([("username", &*settings.username), ("from", &settings.from)])?;
        let mut endpoint = Endpoint::new("url", settings.url.expose(), settings.ca.as_deref())?;
        if endpoint.url.path() == "/" {
            endpoint.url.set_path("/cgi-bin/sendsms");
        }
        Ok(Kannel { endpoint, settings: settings.clone() })
    }
}

impl Provider for Kannel {
    fn probe(&self) -> Sending<'_> {
        Box::pin(self.endpoint.probe())
    }

    fn send<'a>(&'a self, message: &'a Message, timeout: Duration) -> Sending<'a> {
        Box::pin(async move {
            let Settings { username, password, from, smsc, .. } = &self.settings;
            let (text, minutes) =
                (&message.content.text, message.life.as_secs().div_ceil(60).max(1).to_string());
            let mut url = self.endpoint.url.clone();
            // Kannel puts the outcome in place of %d.
            let receipt_url = message.receipt_url.as_ref().map(|url| format!("{url}&status=%d"));
            url.query_pairs_mut()
                .extend_pairs([
                    ("username", &**username),
                    ("password", password.expose()),
                    ("from", from),
                    ("to", message.to.expose()),
                ])
                .extend_pairs([("text", &**text), ("charset", "UTF-8"), ("validity", &minutes)])
                .extend_pairs(needs_unicode(text).then_some(("coding", "2")))
                .extend_pairs(smsc.as_ref().map(|smsc| ("smsc", smsc)))
                .extend_pairs(
                    receipt_url
                        .iter()
                        .flat_map(|url| [("dlr-mask", RECEIPT_MASK), ("dlr-url", url)]),
                );
            let answer =
                web::exchange(self.endpoint.client.request(Method::GET, url), timeout).await?;
            match answer.status.as_u16() {
                200..300
                    if ["0:", "3:", "Sent."]
                        .iter()
                        .any(|start| answer.text().starts_with(start)) =>
                {
                    Ok(())
                }
                200..300 => Err(Failure::new(FailureKind::Unknown, "its answer could not be read")),
                500 => Err(Failure { kind: FailureKind::Retry, ..answer.failure() }),
                _ => Err(answer.own_failure()),
            }
        })
    }

    fn takes_receipts(&self) -> bool {
        true
    }

    fn read_receipt(&self, notice: &Notice) -> Option<Verdict> {
        Some(match notice.field("status") {
            Some("1") => Verdict::Delivered,
            Some("2") => notice.undelivered("not delivered", ""),
            Some("16") => notice.undelivered("refused by the SMS centre", ""),
            _ => Verdict::UnderWay,
        })
    }
}
