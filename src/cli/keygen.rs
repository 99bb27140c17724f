//! `votp keygen`

use serde_json::json;

use super::{Context, Failure};
use crate::domain::keyring::encode_key;
use crate::service::world;

pub fn run(context: &Context) -> Result<(), Failure> {
    let random = world::random()
        .map_err(|error| Failure::Refused(format!("no randomness is available: {error}")))?;
    let key = encode_key(random);
    context.output.item(&json!({"key": key}), || key.clone());
    Ok(())
}
