//! What the providers that speak HTTP have in common.

use std::time::Duration;

use reqwest::{Client, RequestBuilder, StatusCode, header, redirect};
use url::Url;

use super::{is_loopback, timed_out};
use crate::domain::delivery::{Failure, FailureKind};
use crate::tls;

const MOST_ANSWER_BYTES: usize = 64 * 1024;

/// Reads the setting called `key`. The error does not quote it, since a URL may hold a password.
pub fn parse_url(key: &str, text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| format!("{key} must be an http:// or https:// URL"))
}

pub fn client(url: &Url, ca: Option<&str>) -> Result<Client, String> {
    let builder = Client::builder()
        .user_agent(concat!("votp/", env!("CARGO_PKG_VERSION")))
        // A redirect would hand the code to a host that nobody configured.
        .redirect(redirect::Policy::none())
        .retry(reqwest::retry::never())
        // Shorter than servers' usual five seconds, so that we never write to a closing connection.
        .pool_idle_timeout(Duration::from_secs(4));
    let builder = match url.scheme() {
        "https" => builder.tls_backend_preconfigured(tls::client_config(ca)?),
        _ => builder.tls_certs_only([]),
    };
    let builder = if is_loopback(url) { builder.no_proxy() } else { builder };
    builder.build().map_err(|error| format!("url: {}", error.without_url()))
}

pub struct Answer {
    pub status: StatusCode,
    wait: Option<Duration>,
}

impl Answer {
    /// What an unsuccessful status means when the provider's documentation says nothing more.
    pub fn failure(&self) -> Failure {
        let kind = match self.status.as_u16() {
            408 | 425 | 429 | 503 => FailureKind::Retry,
            400 | 422 => FailureKind::Recipient,
            // The gateway, or a proxy before it, may have failed after the message left.
            500.. => FailureKind::Unknown,
            _ => FailureKind::Account,
        };
        Failure { kind, detail: format!("answered HTTP {}", self.status.as_u16()), wait: self.wait }
    }
}

pub async fn exchange(request: RequestBuilder, timeout: Duration) -> Result<Answer, Failure> {
    let mut response = request.timeout(timeout).send().await.map_err(|error| match error {
        error if error.is_connect() => {
            Failure::new(FailureKind::Retry, format!("could not connect: {}", root_cause(&error)))
        }
        error if error.is_timeout() => Failure::new(FailureKind::Unknown, timed_out(timeout)),
        _ => Failure::new(FailureKind::Unknown, "the connection broke before an answer came"),
    })?;
    let wait = response
        .headers()
        .get(header::RETRY_AFTER)
        .and_then(|value| value.to_str().ok()?.trim().parse().ok());
    // Read to the end, so that the connection can be used again.
    let mut body = Vec::new();
    while body.len() < MOST_ANSWER_BYTES
        && let Ok(Some(chunk)) = response.chunk().await
    {
        body.extend_from_slice(&chunk);
    }
    Ok(Answer { status: response.status(), wait: wait.map(Duration::from_secs) })
}

/// The outer error names the URL. The innermost says only what the network or TLS did.
fn root_cause(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(std::error::Error::source(error), |cause| cause.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
