//! Delivery receipts. Each send gets a URL of its own, which only its provider is told.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{Fault, Service, world};
use crate::delivery::providers::{Notice, Verdict};
use crate::domain::delivery::{Attempt, Failure, FailureKind, Report};
use crate::domain::identity::UserKey;
use crate::domain::session::Session;
use crate::domain::text::hex;
use crate::store::sends::AwaitedReceipt;

/// A token is this many random bytes, and then their MAC. It is short because some providers
/// take only short URLs, and it can be checked long after Redis has forgotten the send.
const ID_BYTES: usize = 6;
/// How long after the code's deadline a receipt is still matched.
const LATEST: Duration = Duration::from_secs(900);

impl Service {
    /// `None` without a `public_url` for providers to call.
    pub(super) async fn receipt_url(
        &self,
        user: &UserKey,
        session: &Session,
        attempt: &Attempt,
    ) -> Result<Option<String>, Fault> {
        let (Some(base), Some(provider)) = (&self.public_url, &attempt.provider) else {
            return Ok(None);
        };
        let random = world::random::<ID_BYTES>()?;
        let id = hex(&random);
        let awaited = AwaitedReceipt {
            user: user.clone(),
            login: session.id.clone(),
            claim: session.claim.clone(),
            attempt: attempt.clone(),
        };
        self.store
            .await_receipt(&id, &awaited, world::now().until(session.expires) + LATEST)
            .await?;
        let mac = self.keys.fingerprint(signed(provider, &id).as_bytes());
        let mac = u128::from_str_radix(&mac, 16).unwrap_or_default().to_be_bytes();
        Ok(Some(format!(
            "{base}/v1/receipts/{provider}?t={}",
            URL_SAFE_NO_PAD.encode([&random[..], &mac].concat())
        )))
    }

    /// `false` if it is not from that provider. A genuine one that changes nothing is still `true`.
    pub async fn take_receipt(&self, provider: &str, notice: &Notice<'_>) -> Result<bool, Fault> {
        let token = notice
            .field("t")
            .and_then(|token| URL_SAFE_NO_PAD.decode(token).ok())
            .map(|token| hex(&token));
        let token = token.as_ref().and_then(|token| token.split_at_checked(2 * ID_BYTES));
        let id = token
            .filter(|(id, mac)| self.keys.recognises(mac, signed(provider, id).as_bytes()))
            .map(|(id, _)| id);
        let verdict =
            self.routes.gateway(provider).and_then(|gateway| gateway.read_receipt(notice));
        let (Some(id), Some(verdict)) = (id, verdict) else { return Ok(false) };
        let result = match verdict {
            Verdict::Delivered => Ok(()),
            Verdict::Undelivered(detail) => Err(Failure::new(FailureKind::Account, detail)),
            Verdict::UnderWay => {
                tracing::debug!(provider, "a receipt had no final status");
                return Ok(true);
            }
        };
        let Some(AwaitedReceipt { user, login, claim, attempt }) =
            self.store.awaited_receipt(id).await?
        else {
            return Ok(true);
        };
        let report = Report { attempt, result, jitter: fastrand::f64() };
        let record = |session: &mut Session, now| {
            if session.claim == claim {
                session.take_receipt(&report, now);
            }
        };
        let changed = self
            .update_session(&user, &login, record)
            .await?
            .is_some_and(|updated| updated.changed);
        let cause = report.result.as_ref().err().map(|failure| failure.detail.as_str());
        tracing::info!(requestID = %login, provider, delivered = cause.is_none(), cause, changed, "receipt");
        Ok(true)
    }
}

fn signed(provider: &str, id: &str) -> String {
    format!("receipt {provider} {id}")
}
