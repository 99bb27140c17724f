//! What the providers that speak HTTP have in common.

use std::time::Duration;

use hmac::{KeyInit, Mac};
use reqwest::{Client, RequestBuilder, StatusCode, header, redirect};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::Url;

use super::{is_loopback, timed_out};
use crate::domain::delivery::{Failure, FailureKind};
use crate::{tls, traces};

const MOST_ANSWER_BYTES: usize = 64 * 1024;

pub const FORM: &str = "application/x-www-form-urlencoded";

pub struct Endpoint {
    pub client: Client,
    pub url: Url,
    tls: Option<ClientConfig>,
}

impl Endpoint {
    /// From the setting called `key`. The error does not quote it, since a URL may hold a password.
    pub fn new(key: &str, url: &str, ca: Option<&str>) -> Result<Endpoint, String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| format!("{key} must be an http:// or https:// URL"))?;
        let tls = (url.scheme() == "https").then(|| tls::client_config(ca)).transpose()?;
        Ok(Endpoint { client: client(&url, tls.clone())?, url, tls })
    }

    /// Goes as far as the TLS handshake. Any request might count as a message.
    pub async fn probe(&self) -> Result<(), Failure> {
        let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let connected = async {
            let socket =
                TcpStream::connect((host, self.url.port_or_known_default().unwrap_or(0))).await?;
            if let Some(tls) = &self.tls {
                let name = host.to_owned().try_into().map_err(std::io::Error::other)?;
                TlsConnector::from(std::sync::Arc::new(tls.clone())).connect(name, socket).await?;
            }
            Ok::<_, std::io::Error>(())
        };
        connected.await.map_err(|error| {
            Failure::new(FailureKind::Retry, format!("could not connect: {error}"))
        })
    }

    /// To `path` below the endpoint's URL.
    pub fn post_form(&self, path: &[&str], form: String) -> RequestBuilder {
        let mut url = self.url.clone();
        if !path.is_empty()
            && let Ok(mut segments) = url.path_segments_mut()
        {
            segments.pop_if_empty().extend(path);
        }
        self.client.post(url).header(header::CONTENT_TYPE, FORM).body(form)
    }
}

pub fn form(fields: impl Iterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

/// Names the first of these settings that is empty.
pub fn require<const N: usize>(settings: [(&str, &str); N]) -> Result<(), String> {
    settings
        .iter()
        .find(|(_, value)| value.trim().is_empty())
        .map_or(Ok(()), |(key, _)| Err(format!("{key} must not be empty")))
}

/// An HMAC takes a key of any length.
pub fn mac<M: Mac + KeyInit>(key: &[u8], content: &[u8]) -> Vec<u8> {
    M::new_from_slice(key)
        .map(|mac| mac.chain_update(content).finalize().into_bytes().to_vec())
        .unwrap_or_default()
}

fn client(url: &Url, tls: Option<ClientConfig>) -> Result<Client, String> {
    let builder = Client::builder()
        .user_agent(concat!("votp/", env!("CARGO_PKG_VERSION")))
        // A redirect would hand the code to a host that nobody configured.
        .redirect(redirect::Policy::none())
        // So that a connection that never opened is not taken for a message that may have left.
        .connect_timeout(Duration::from_secs(5))
        .retry(reqwest::retry::never())
        // Shorter than servers' usual five seconds, so that we never write to a closing connection.
        .pool_idle_timeout(Duration::from_secs(4));
    let builder = match tls {
        Some(tls) => builder.tls_backend_preconfigured(tls),
        None => builder.tls_certs_only([]),
    };
    let builder = if is_loopback(url) { builder.no_proxy() } else { builder };
    builder.build().map_err(|error| format!("url: {}", error.without_url()))
}

pub struct Answer {
    pub status: StatusCode,
    /// The body arrived to its end.
    pub is_whole: bool,
    body: Vec<u8>,
    wait: Option<Duration>,
}

impl Answer {
    pub fn text(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// Null if it is not JSON.
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// For a provider that has codes of its own for a bad recipient, so that a bare 400 is not one.
    pub fn own_failure(&self) -> Failure {
        match self.failure() {
            failure if failure.kind == FailureKind::Recipient => {
                Failure { kind: FailureKind::Account, ..failure }
            }
            failure => failure,
        }
    }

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

pub async fn exchange(mut request: RequestBuilder, timeout: Duration) -> Result<Answer, Failure> {
    if let Some(parent) = traces::current() {
        request = request.header(traces::HEADER, parent);
    }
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
    let (mut body, mut is_whole) = (Vec::new(), false);
    while !is_whole && body.len() < MOST_ANSWER_BYTES {
        let Ok(chunk) = response.chunk().await else { break };
        is_whole = chunk.is_none();
        body.extend_from_slice(&chunk.unwrap_or_default());
    }
    Ok(Answer { status: response.status(), is_whole, body, wait: wait.map(Duration::from_secs) })
}

/// The outer error names the URL. The innermost says only what the network or TLS did.
fn root_cause(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(std::error::Error::source(error), |cause| cause.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
