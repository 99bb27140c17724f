//! Amazon SNS, signed with the configured keys. It never looks for credentials anywhere else.

use std::time::Duration;

use hmac::Hmac;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::web::{self, Endpoint};
use super::{Message, Provider, Sending};
use crate::domain::delivery::{Failure, FailureKind};
use crate::domain::setting::Secret;
use crate::domain::text::hex;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    region: String,
    access_key_id: String,
    secret_access_key: Secret,
    session_token: Option<Secret>,
    from: Option<String>,
    base_url: Option<Secret>,
    ca: Option<String>,
}

pub struct Sns {
    endpoint: Endpoint,
    settings: Settings,
}

impl Sns {
    pub fn new(settings: &Settings) -> Result<Sns, String> {
        let Settings { region, access_key_id, secret_access_key, .. } = settings;
        web::require([
            ("region", &**region),
            ("access_key_id", access_key_id),
            ("secret_access_key", secret_access_key.expose()),
        ])?;
        if !region.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-') {
            return Err("region must be a name such as eu-west-1".to_owned());
        }
        let usual = format!("https://sns.{region}.amazonaws.com");
        let base = settings.base_url.as_ref().map_or(&*usual, Secret::expose);
        Ok(Sns {
            endpoint: Endpoint::new("base_url", base, settings.ca.as_deref())?,
            settings: settings.clone(),
        })
    }

    fn form(&self, message: &Message) -> String {
        let sender = self.settings.from.as_deref().map(|from| {
            (
                if from.starts_with('+') {
                    "AWS.MM.SMS.OriginationNumber"
                } else {
                    "AWS.SNS.SMS.SenderID"
                },
                from,
            )
        });
        // Left alone, a message is promotional, and may be held back or dropped.
        let attributes =
            [("AWS.SNS.SMS.SMSType", "Transactional")].into_iter().chain(sender).zip(1..).flat_map(
                |((name, value), nth)| {
                    [("Name", name), ("Value.DataType", "String"), ("Value.StringValue", value)]
                        .map(|(part, text)| (format!("MessageAttributes.entry.{nth}.{part}"), text))
                },
            );
        let fields = [
            ("Action", "Publish"),
            ("Version", "2010-03-31"),
            ("PhoneNumber", message.to.expose()),
            ("Message", &message.content.text),
        ];
        web::form(
            fields.map(|(name, value)| (name.to_owned(), value)).into_iter().chain(attributes),
        )
    }
}

impl Provider for Sns {
    fn probe(&self) -> Sending<'_> {
        Box::pin(self.endpoint.probe())
    }

    fn send<'a>(&'a self, message: &'a Message, timeout: Duration) -> Sending<'a> {
        Box::pin(async move {
            let (form, url) = (self.form(message), &self.endpoint.url);
            let time = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ").to_string();
            let own = [("x-amz-date", &*time)].into_iter().chain(
                self.settings
                    .session_token
                    .as_ref()
                    .map(|token| ("x-amz-security-token", token.expose())),
            );
            let host = &url[url::Position::BeforeHost..url::Position::AfterPort];
            let signed: Vec<_> = [("content-type", web::FORM), ("host", host)]
                .into_iter()
                .chain(own.clone())
                .collect();
            let authorization =
                authorization(&self.settings, "sns", url.path(), &signed, &time, &form);
            let request = self.endpoint.post_form(&[], form).header("authorization", authorization);
            let answer = web::exchange(
                own.fold(request, |request, (name, value)| request.header(name, value)),
                timeout,
            )
            .await?;

            let text = answer.text();
            if answer.status.is_success() {
                return text.contains("<MessageId>").then_some(()).ok_or_else(|| {
                    Failure::new(FailureKind::Unknown, "its answer could not be read")
                });
            }
            let code = text.split("<Code>").nth(1).and_then(|rest| rest.split('<').next());
            let code = code
                .filter(|code| code.len() < 40 && code.chars().all(|c| c.is_ascii_alphabetic()))
                .unwrap_or("no code");
            let failure = answer.own_failure();
            let kind = match code {
                // Throttling comes as a 400.
                _ if code.starts_with("Throttl") || code == "InternalError" => FailureKind::Retry,
                "InvalidParameter" | "ParameterValueInvalid" if text.contains("PhoneNumber") => {
                    FailureKind::Recipient
                }
                _ => failure.kind,
            };
            Err(Failure { kind, detail: format!("{}, {code}", failure.detail), ..failure })
        })
    }
}

/// Signature Version 4, for a POST without a query. `headers` are in order and in lower case.
fn authorization(
    settings: &Settings,
    service: &str,
    path: &str,
    headers: &[(&str, &str)],
    time: &str,
    body: &str,
) -> String {
    const ALGORITHM: &str = "AWS4-HMAC-SHA256";
    let names = headers.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
    let lines: String = headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
    let canonical = format!("POST\n{path}\n\n{lines}\n{names}\n{}", hex(&Sha256::digest(body)));
    let scope = [time.get(..8).unwrap_or_default(), &settings.region, service, "aws4_request"];
    let credential = scope.join("/");
    let to_sign = format!("{ALGORITHM}\n{time}\n{credential}\n{}", hex(&Sha256::digest(canonical)));
    let secret = format!("AWS4{}", settings.secret_access_key.expose()).into_bytes();
    let signature = scope
        .into_iter()
        .chain([&*to_sign])
        .fold(secret, |key, part| web::mac::<Hmac<Sha256>>(&key, part.as_bytes()));
    format!(
        "{ALGORITHM} Credential={}/{credential}, SignedHeaders={names}, Signature={}",
        settings.access_key_id,
        hex(&signature)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_matches_amazons_published_vector() {
        let keys = r#"{"region": "us-east-1", "access_key_id": "id", "secret_access_key": "wJalrXUtnFEMI/K7MDENG+bPxRfiCYEXAMPLEKEY"}"#;
        let (body, time) = ("Param1=value1", "20150830T123600Z");
        let digest = hex(&Sha256::digest(body));
        let headers = [
            ("content-length", "13"),
            ("content-type", web::FORM),
            ("host", "example.amazonaws.com"),
            ("x-amz-content-sha256", &digest),
            ("x-amz-date", time),
        ];
        let header = authorization(
            &serde_json::from_str(keys).unwrap(),
            "service",
            "/",
            &headers,
            time,
            body,
        );
        assert!(header.ends_with(
            "Signature=d3875051da38690788ef43de4db0d8f280229d82040bfac253562e56c3f20e0b"
        ));
    }
}
