//! Any SMS gateway that takes an HTTP request.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::BoxFuture;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use serde_json::json;
use url::Url;

use super::{Message, Provider, web};
use crate::domain::delivery::Failure;
use crate::domain::method::Channel;
use crate::domain::setting::Secret;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    url: Secret,
    #[serde(default)]
    headers: BTreeMap<String, Secret>,
    ca: Option<String>,
}

pub struct Http {
    client: reqwest::Client,
    url: Url,
    headers: HeaderMap,
}

impl Http {
    pub fn new(settings: &Settings) -> Result<Http, String> {
        let url = web::parse_url("url", settings.url.expose())?;
        let mut headers = HeaderMap::new();
        for (name, value) in &settings.headers {
            let header =
                HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value.expose()).ok());
            let (name, mut value) =
                header.ok_or_else(|| format!("headers.{name} is not a valid HTTP header"))?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        Ok(Http { client: web::client(&url, settings.ca.as_deref())?, url, headers })
    }
}

impl Provider for Http {
    fn carries(&self, channel: Channel) -> bool {
        channel == Channel::Sms
    }

    fn send<'a>(
        &'a self,
        message: &'a Message,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let body =
                json!({"id": message.id, "to": message.to.expose(), "text": message.content.text});
            let request =
                self.client.post(self.url.clone()).json(&body).headers(self.headers.clone());
            let answer = web::exchange(request, timeout).await?;
            if answer.status.is_success() { Ok(()) } else { Err(answer.failure()) }
        })
    }
}
