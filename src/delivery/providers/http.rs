//! Any gateway that takes an HTTP POST.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::Hmac;
use minijinja::{Environment, UndefinedBehavior, context};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use serde_json::Value;
use sha2::Sha256;

use super::web::{self, Answer, Endpoint};
use super::{Message, Notice, Provider, Sending, Verdict};
use crate::delivery::segments::needs_unicode;
use crate::domain::delivery::{Failure, FailureKind};
use crate::domain::method::Channel;
use crate::domain::setting::Secret;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Json,
    Form,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    url: Secret,
    #[serde(default)]
    headers: BTreeMap<String, Secret>,
    #[serde(default)]
    format: Format,
    body: Option<Secret>,
    #[serde(default)]
    success: Success,
    signing_secret: Option<Secret>,
    ca: Option<String>,
}

/// What a 2xx answer must also hold.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Success {
    contains: Option<String>,
    /// A JSON pointer, and the value that it must lead to.
    field: Option<String>,
    equals: Option<String>,
}

pub struct Http {
    endpoint: Endpoint,
    headers: HeaderMap,
    body: Environment<'static>,
    success: Success,
    signing_key: Option<Vec<u8>>,
}

impl Http {
    pub fn new(settings: &Settings) -> Result<Http, String> {
        let content_type =
            if settings.format == Format::Form { web::FORM } else { "application/json" };
        let mut headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(content_type))]);
        for (name, value) in &settings.headers {
            let header =
                HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value.expose()).ok());
            let (name, mut value) =
                header.ok_or_else(|| format!("headers.{name} is not a valid HTTP header"))?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        let Success { field, equals, .. } = &settings.success;
        if field.is_some() != equals.is_some()
            || field.as_ref().is_some_and(|pointer| !pointer.starts_with('/'))
        {
            return Err("success needs both field, a JSON pointer such as \"/status\", and equals"
                .to_owned());
        }
        let signing_key = settings.signing_secret.as_ref().map(|secret| {
            let key = STANDARD.decode(secret.expose().trim_start_matches("whsec_")).ok().filter(|key| (24..=64).contains(&key.len()));
            key.ok_or("signing_secret must be 24 to 64 bytes in base64, with or without whsec_; `votp keygen` makes one")
        });
        Ok(Http {
            endpoint: Endpoint::new("url", settings.url.expose(), settings.ca.as_deref())?,
            headers,
            body: body_template(settings).map_err(|cause| format!("body: {cause}"))?,
            success: settings.success.clone(),
            signing_key: signing_key.transpose()?,
        })
    }

    fn is_success(&self, answer: &Answer) -> bool {
        let Success { contains, field, equals } = &self.success;
        let found = |pointer| {
            answer
                .json()
                .pointer(pointer)
                .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        };
        contains.as_ref().is_none_or(|text| answer.text().contains(text))
            && field.as_deref().is_none_or(|pointer| found(pointer) == *equals)
    }
}

/// Whatever a template prints is escaped for its format, so a message's text stays text.
fn body_template(settings: &Settings) -> Result<Environment<'static>, String> {
    let format = settings.format;
    let usual = match format {
        Format::Json => {
            r#"{"id":"{{ id }}","to":"{{ to }}","text":"{{ text }}"{% if receipt_url %},"receiptURL":"{{ receipt_url }}"{% endif %}}"#
        }
        Format::Form => {
            "id={{ id }}&to={{ to }}&text={{ text }}{% if receipt_url %}&receiptURL={{ receipt_url }}{% endif %}"
        }
    };
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment.set_formatter(move |output, _, value| {
        let text = if value.kind() == minijinja::value::ValueKind::Bool {
            value.is_true().to_string()
        } else {
            value.to_string()
        };
        let escaped = match format {
            Format::Form => url::form_urlencoded::byte_serialize(text.as_bytes()).collect(),
            Format::Json => {
                let quoted = Value::from(text).to_string();
                quoted.get(1..quoted.len() - 1).unwrap_or_default().to_owned()
            }
        };
        Ok(output.write_str(&escaped)?)
    });
    let source = settings.body.as_ref().map_or(usual, Secret::expose).trim().to_owned();
    environment.add_template_owned("body", source).map_err(|error| error.to_string())?;
    let sample = context! { id => "id", to => "+1", text => "a \"012345\"", channel => "sms", validity => 300, unicode => false, receipt_url => "" };
    let sample = environment
        .get_template("body")
        .and_then(|body| body.render(sample))
        .map_err(|error| error.to_string())?;
    if !sample.contains("012345") {
        return Err("it lacks {{ text }}, so no code would be sent".to_owned());
    }
    if format == Format::Json && serde_json::from_str::<Value>(&sample).is_err() {
        return Err(
            r#"it does not make valid JSON; put text in quotes, as in "to": "{{ to }}""#.to_owned()
        );
    }
    Ok(environment)
}

impl Provider for Http {
    fn carries(&self, channel: Channel) -> bool {
        matches!(channel, Channel::Sms | Channel::Voice)
    }

    fn probe(&self) -> Sending<'_> {
        Box::pin(self.endpoint.probe())
    }

    fn send<'a>(&'a self, message: &'a Message, timeout: Duration) -> Sending<'a> {
        Box::pin(async move {
            let text = message.content.text.as_str();
            let values = context! {
                id => message.id.as_str(),
                to => message.to.expose(),
                text,
                channel => message.channel.as_str(),
                validity => message.life.as_secs().max(1),
                unicode => needs_unicode(text),
                receipt_url => message.receipt_url.as_deref().unwrap_or_default(),
            };
            let body = self.body.get_template("body").and_then(|body| body.render(values));
            let body =
                body.map_err(|_| Failure::new(FailureKind::Account, "its body template failed"))?;
            let mut request =
                self.endpoint.client.post(self.endpoint.url.clone()).headers(self.headers.clone());
            if let Some(key) = &self.signing_key {
                // The specification separates the signed parts by dots, and so forbids them in an id.
                let (id, time) = (message.id.replace('.', "~"), jiff::Timestamp::now().as_second());
                let signature = webhook_signature(key, &id, time, &body);
                request = request
                    .header("webhook-id", id)
                    .header("webhook-timestamp", time)
                    .header("webhook-signature", signature);
            }
            match web::exchange(request.body(body), timeout).await? {
                answer if !answer.status.is_success() => Err(answer.failure()),
                answer if self.is_success(&answer) => Ok(()),
                answer if !answer.is_whole => {
                    Err(Failure::new(FailureKind::Unknown, "its answer was cut short"))
                }
                _ => Err(Failure::new(
                    FailureKind::Account,
                    "its answer did not meet the success rule",
                )),
            }
        })
    }

    fn takes_receipts(&self) -> bool {
        true
    }

    fn read_receipt(&self, notice: &Notice) -> Option<Verdict> {
        Some(match notice.field("status").unwrap_or_default().to_ascii_lowercase().as_str() {
            "delivered" => Verdict::Delivered,
            status @ ("failed" | "undelivered" | "rejected" | "expired") => {
                notice.undelivered(status, "")
            }
            _ => Verdict::UnderWay,
        })
    }
}

/// As the Standard Webhooks specification has it.
fn webhook_signature(key: &[u8], id: &str, time: i64, body: &str) -> String {
    format!(
        "v1,{}",
        STANDARD.encode(web::mac::<Hmac<Sha256>>(key, format!("{id}.{time}.{body}").as_bytes()))
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_matches_the_published_vector() {
        let key = STANDARD.decode("C2FVsBQIhrscChlQIMV+b5sSYspob7oD").unwrap();
        let body = r#"{"email":"test@example.com","username":"test_user"}"#;
        let signature =
            webhook_signature(&key, "msg_27UH4WbU6Z5A5EzD8u03UvzRbpk", 1_649_367_553, body);
        assert_eq!(signature, "v1,tZ1I4/hDygAJgO5TYxiSd6Sd0kDW6hPenDe+bTa3Kkw=");
    }
}
