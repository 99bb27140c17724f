//! Twilio: text messages, and calls that read the code aloud.

use std::collections::BTreeSet;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::Hmac;
use serde::Deserialize;
use sha1::Sha1;
use subtle::ConstantTimeEq;
use url::Url;

use super::web::{self, Endpoint};
use super::{Message, Notice, Provider, Sending, Verdict};
use crate::domain::delivery::{Failure, FailureKind};
use crate::domain::method::Channel;
use crate::domain::setting::Secret;

/// Invalid, unreachable, opted out, or unable to take an SMS.
const RECIPIENT_ERRORS: [u64; 5] = [21211, 21214, 21217, 21610, 21614];
/// Short enough that voicemail does not answer and keep the code.
const RING_SECONDS: &str = "15";

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    account_sid: String,
    auth_token: Secret,
    from: String,
    base_url: Option<Secret>,
    ca: Option<String>,
}

pub struct Twilio {
    endpoint: Endpoint,
    settings: Settings,
}

impl Twilio {
    pub fn new(settings: &Settings) -> Result<Twilio, String> {
        web::require([
            ("account_sid", &*settings.account_sid),
            ("auth_token", settings.auth_token.expose()),
            ("from", &settings.from),
        ])?;
        let base = settings.base_url.as_ref().map_or("https://api.twilio.com", Secret::expose);
        Ok(Twilio {
            endpoint: Endpoint::new("base_url", base, settings.ca.as_deref())?,
            settings: settings.clone(),
        })
    }

    fn uses_messaging_service(&self) -> bool {
        self.settings.from.len() == 34 && self.settings.from.starts_with("MG")
    }
}

impl Provider for Twilio {
    fn carries(&self, channel: Channel) -> bool {
        channel == Channel::Sms || (channel == Channel::Voice && !self.uses_messaging_service())
    }

    fn probe(&self) -> Sending<'_> {
        Box::pin(self.endpoint.probe())
    }

    fn send<'a>(&'a self, message: &'a Message, timeout: Duration) -> Sending<'a> {
        Box::pin(async move {
            let Settings { account_sid, auth_token, from, .. } = &self.settings;
            let (validity, content) =
                (message.life.as_secs().clamp(1, 36_000).to_string(), &message.content);
            let twiml = format!(
                r#"<Response><Say language="{}" loop="3">{}</Say></Response>"#,
                content.speech,
                xml_text(&content.text)
            );
            let (resource, own) = match message.channel {
                Channel::Voice => ("Calls.json", [("Twiml", &*twiml), ("Timeout", RING_SECONDS)]),
                _ => ("Messages.json", [("Body", &*content.text), ("ValidityPeriod", &*validity)]),
            };
            let sender = if self.uses_messaging_service() { "MessagingServiceSid" } else { "From" };
            let callback = message.receipt_url.as_deref().map(|url| ("StatusCallback", url));
            let form = web::form(
                [("To", message.to.expose()), (sender, from)]
                    .into_iter()
                    .chain(own)
                    .chain(callback),
            );
            let request =
                self.endpoint.post_form(&["2010-04-01", "Accounts", account_sid, resource], form);
            let answer =
                web::exchange(request.basic_auth(account_sid, Some(auth_token.expose())), timeout)
                    .await?;
            let code = answer
                .json()
                .get("code")
                .and_then(serde_json::Value::as_u64)
                .filter(|&code| code < 100_000);
            match code {
                _ if answer.status.is_success() => Ok(()),
                None => Err(answer.own_failure()),
                Some(code) => {
                    let failure = answer.own_failure();
                    let kind = if RECIPIENT_ERRORS.contains(&code) {
                        FailureKind::Recipient
                    } else {
                        failure.kind
                    };
                    Err(Failure {
                        kind,
                        detail: format!("{}, error {code}", failure.detail),
                        ..failure
                    })
                }
            }
        })
    }

    fn takes_receipts(&self) -> bool {
        true
    }

    fn read_receipt(&self, notice: &Notice) -> Option<Verdict> {
        let offered = notice.headers.get("x-twilio-signature")?.as_bytes();
        let is_signed = |url: &String| {
            signature(self.settings.auth_token.expose(), url, &notice.body)
                .as_bytes()
                .ct_eq(offered)
                .into()
        };
        spellings(&notice.url)?.iter().find(|url| is_signed(url))?;
        Some(
            match notice.field("MessageStatus").or(notice.field("CallStatus")).unwrap_or_default() {
                "delivered" | "read" | "completed" => Verdict::Delivered,
                status @ ("failed" | "undelivered" | "canceled" | "busy" | "no-answer") => {
                    notice.undelivered(status, "ErrorCode")
                }
                _ => Verdict::UnderWay,
            },
        )
    }
}

/// Twilio signs the URL sometimes with its port and sometimes without.
fn spellings(url: &str) -> Option<[String; 3]> {
    let parsed = Url::parse(url).ok()?;
    let (origin, rest) = (
        format!("{}://{}", parsed.scheme(), parsed.host_str()?),
        &parsed[url::Position::BeforePath..],
    );
    Some([
        url.to_owned(),
        format!("{origin}{rest}"),
        format!("{origin}:{}{rest}", parsed.port_or_known_default()?),
    ])
}

fn signature(token: &str, url: &str, form: &[(String, String)]) -> String {
    let fields: BTreeSet<&(String, String)> = form.iter().collect();
    let signed = fields.into_iter().fold(url.to_owned(), |text, (name, value)| text + name + value);
    STANDARD.encode(web::mac::<Hmac<Sha1>>(token.as_bytes(), signed.as_bytes()))
}

fn xml_text(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_signature_matches_twilios_published_vector() {
        let form = [
            ("To", "+18005551212"),
            ("CallSid", "CA1234567890ABCDE"),
            ("Caller", "+14158675309"),
            ("Digits", "1234"),
            ("From", "+14158675309"),
        ];
        let form = form.map(|(name, value)| (name.to_owned(), value.to_owned()));
        assert_eq!(
            super::signature("12345", "https://mycompany.com/myapp.php?foo=1&bar=2", &form),
            "RSOYDt4T1cUTdK1PDd93/VVr8B8="
        );
    }
}
