//! `votp result`

use std::time::Duration;

use super::{Context, Failure};
use crate::client::ClientError;
use crate::domain::session::SessionStatus;

#[derive(clap::Args)]
pub struct Arguments {
    /// The request's id
    request_id: String,
    /// Wait up to this long for the result to be final
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    wait: u32,
}

pub async fn run(arguments: Arguments, context: &Context) -> Result<(), Failure> {
    let id = &arguments.request_id;
    let client = context.client()?.with_timeout(Duration::from_secs(arguments.wait.into()));
    let result =
        match client.wait(id, |result| result.session_status != Some(SessionStatus::Pending)).await
        {
            Err(ClientError::Timeout(_)) => client.result(id).await?,
            result => Some(result?),
        };
    let missing = || {
        format!(
            "there is no result for {id}: the request has not been processed yet, or its result has expired"
        )
    };
    context.show(&result.ok_or_else(|| Failure::Refused(missing()))?)
}
