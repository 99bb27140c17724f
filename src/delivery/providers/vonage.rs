//! Vonage's SMS API. It reports failures inside HTTP 200.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::web::{self, Endpoint};
use super::{Message, Notice, Provider, Sending, Verdict};
use crate::delivery::segments::needs_unicode;
use crate::domain::delivery::{Failure, FailureKind};
use crate::domain::setting::Secret;

/// The least validity that Vonage takes.
const SHORTEST_LIFE: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    api_key: String,
    api_secret: Secret,
    from: String,
    base_url: Option<Secret>,
    ca: Option<String>,
}

pub struct Vonage {
    endpoint: Endpoint,
    settings: Settings,
}

impl Vonage {
    pub fn new(settings: &Settings) -> Result<Vonage, String> {
        web::require([
            ("api_key", &*settings.api_key),
            ("api_secret", settings.api_secret.expose()),
            ("from", &settings.from),
        ])?;
        let base = settings.base_url.as_ref().map_or("https://rest.nexmo.com", Secret::expose);
        Ok(Vonage {
            endpoint: Endpoint::new("base_url", base, settings.ca.as_deref())?,
            settings: settings.clone(),
        })
    }
}

impl Provider for Vonage {
    fn probe(&self) -> Sending<'_> {
        Box::pin(self.endpoint.probe())
    }

    fn send<'a>(&'a self, message: &'a Message, timeout: Duration) -> Sending<'a> {
        Box::pin(async move {
            let Settings { api_key, api_secret, from, .. } = &self.settings;
            let (text, ttl) =
                (&message.content.text, message.life.max(SHORTEST_LIFE).as_millis().to_string());
            let fields = [
                ("from", from.trim_start_matches('+')),
                ("to", message.to.expose().trim_start_matches('+')),
                ("text", text),
                ("type", if needs_unicode(text) { "unicode" } else { "text" }),
                ("ttl", &ttl),
            ];
            let callback = message
                .receipt_url
                .iter()
                .flat_map(|url| [("callback", url.as_str()), ("status-report-req", "true")]);
            let request = self
                .endpoint
                .post_form(&["sms", "json"], web::form(fields.into_iter().chain(callback)));
            let answer =
                web::exchange(request.basic_auth(api_key, Some(api_secret.expose())), timeout)
                    .await?;
            if answer.status.is_success() {
                judge(&answer.json())
            } else {
                Err(answer.own_failure())
            }
        })
    }

    fn takes_receipts(&self) -> bool {
        true
    }

    fn read_receipt(&self, notice: &Notice) -> Option<Verdict> {
        Some(match notice.field("status").unwrap_or_default() {
            "delivered" => Verdict::Delivered,
            status @ ("expired" | "failed" | "rejected") => notice.undelivered(status, "err-code"),
            _ => Verdict::UnderWay,
        })
    }
}

/// There is a status for each part of a long message.
fn judge(answer: &Value) -> Result<(), Failure> {
    let parts = answer.get("messages").and_then(Value::as_array).filter(|parts| !parts.is_empty());
    let status =
        |part: &Value| part.get("status")?.to_string().trim_matches('"').parse::<u8>().ok();
    let statuses: Option<Vec<u8>> = parts.and_then(|parts| parts.iter().map(status).collect());
    let statuses = statuses
        .ok_or_else(|| Failure::new(FailureKind::Unknown, "its answer could not be read"))?;
    let Some(&status) = statuses.iter().find(|&&status| status != 0) else { return Ok(()) };
    let kind = match status {
        _ if statuses.contains(&0) => FailureKind::Unknown,
        1 | 5 | 10 => FailureKind::Retry,
        6 | 7 | 33 => FailureKind::Recipient,
        _ => FailureKind::Account,
    };
    let wait = (status == 1).then_some(Duration::from_secs(1));
    Err(Failure { kind, detail: format!("answered status {status}"), wait })
}
