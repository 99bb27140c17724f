//! Mail through an SMTP server.
//!
//! It keeps its own idle connections. lettre's pool takes one back even after a timeout cut its
//! dialogue short, and the next mail would then read the wrong replies.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lettre::Address;
use lettre::message::header::{HeaderName, HeaderValue};
use lettre::message::{Mailbox, MultiPart};
use lettre::transport::smtp::client::AsyncSmtpConnection;
use lettre::transport::smtp::commands::{Data, Mail, Rcpt};
use serde::Deserialize;

use super::smtp_connection::{Connector, failure};
use super::{Message, Provider, Sending, timed_out};
use crate::domain::delivery::{Failure, FailureKind};
use crate::domain::email::Email;
use crate::domain::method::Channel;
use crate::domain::setting::Secret;

const LONGEST_IDLE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub(super) url: Secret,
    from: String,
    pub(super) username: Option<String>,
    pub(super) password: Option<Secret>,
    pub(super) ca: Option<String>,
    pub(super) allow_plaintext: Option<bool>,
}

pub struct Smtp {
    connector: Connector,
    from: Mailbox,
    /// Most recently used last.
    idle: Mutex<Vec<(Instant, AsyncSmtpConnection)>>,
}

impl Smtp {
    pub fn new(settings: &Settings) -> Result<Smtp, String> {
        let from = settings.from.parse::<Mailbox>().ok().and_then(|mut from| {
            if !from.email.domain().is_ascii() {
                from.email = Email::parse(from.email.as_ref()).ok()?.expose().parse().ok()?;
            }
            from.email.user().is_ascii().then_some(from)
        });
        let from =
            from.ok_or(r#"from must be an address such as "Example <login@example.com>""#)?;
        Ok(Smtp { connector: Connector::new(settings)?, from, idle: Mutex::default() })
    }

    fn compose(&self, message: &Message) -> Option<(Address, Vec<u8>)> {
        let to: Address = message.to.expose().parse().ok()?;
        let content = &message.content;
        // Keeps out-of-office replies, which would quote the code, from coming back.
        let automatic = HeaderValue::new(
            HeaderName::new_from_ascii_str("Auto-Submitted"),
            "auto-generated".to_owned(),
        );
        let mail = lettre::Message::builder()
            .message_id(Some(format!("<{}@{}>", message.id, self.from.email.domain())))
            .from(self.from.clone())
            .to(Mailbox::new(None, to.clone()))
            .subject(&content.subject)
            .raw_header(automatic)
            .multipart(MultiPart::alternative_plain_html(
                content.text.clone(),
                content.html.clone(),
            ));
        Some((to, mail.ok()?.formatted()))
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Instant, AsyncSmtpConnection)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A connection that has accepted our sender.
    async fn begin(&self) -> Result<AsyncSmtpConnection, Failure> {
        let sender = || Mail::new(Some(self.from.email.clone()), Vec::new());
        let reused = {
            let mut idle = self.idle();
            idle.retain(|(since, _)| since.elapsed() < LONGEST_IDLE);
            idle.pop()
        };
        // The server may have hung up meanwhile. This first command finds out, with no NOOP.
        if let Some((_, mut connection)) = reused
            && connection.command(sender()).await.is_ok()
        {
            return Ok(connection);
        }
        let mut connection = self.connector.connect().await?;
        connection
            .command(sender())
            .await
            .map_err(|error| failure(&error, "MAIL FROM", FailureKind::Account))?;
        Ok(connection)
    }

    async fn transfer(
        &self,
        to: Address,
        mail: &[u8],
        handed_over: &mut bool,
    ) -> Result<(), Failure> {
        let mut connection = self.begin().await?;
        connection.command(Rcpt::new(to, Vec::new())).await.map_err(|error| {
            // 530 and the 5.7 class are about us, as in "relay access denied".
            let about_us = error.status().is_some_and(|code| u16::from(code) == 530)
                || error.to_string().contains(" 5.7.");
            failure(
                &error,
                "RCPT TO",
                if about_us { FailureKind::Account } else { FailureKind::Recipient },
            )
        })?;
        connection
            .command(Data)
            .await
            .map_err(|error| failure(&error, "DATA", FailureKind::Account))?;
        *handed_over = true;
        connection.message(mail).await.map_err(|error| match error.status() {
            Some(_) => failure(&error, "the message", FailureKind::Account),
            None => Failure::new(
                FailureKind::Unknown,
                "the connection broke before the mail was confirmed",
            ),
        })?;
        self.idle().push((Instant::now(), connection));
        Ok(())
    }
}

impl Provider for Smtp {
    fn carries(&self, channel: Channel) -> bool {
        channel == Channel::Email
    }

    fn probe(&self) -> Sending<'_> {
        Box::pin(async {
            self.connector.connect().await?.abort().await;
            Ok(())
        })
    }

    fn send<'a>(&'a self, message: &'a Message, timeout: Duration) -> Sending<'a> {
        Box::pin(async move {
            let (to, mail) = self.compose(message).ok_or_else(|| {
                Failure::new(FailureKind::Recipient, "the address cannot be put in a mail")
            })?;
            let mut handed_over = false;
            let sent =
                tokio::time::timeout(timeout, self.transfer(to, &mail, &mut handed_over)).await;
            sent.unwrap_or_else(|_| {
                // Its idle siblings are likely to be as silent.
                self.idle().clear();
                let kind = if handed_over { FailureKind::Unknown } else { FailureKind::Retry };
                Err(Failure::new(kind, timed_out(timeout)))
            })
        })
    }
}
