//! Stored values are JSON behind their format version: `v1 {...}`.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::StoreError;

const PREFIX: &str = "v1 ";

pub fn encode<T: Serialize>(value: &T) -> Result<Vec<u8>, StoreError> {
    let mut bytes = Vec::with_capacity(1024);
    bytes.extend(PREFIX.as_bytes());
    serde_json::to_writer(&mut bytes, value).map_err(unreadable)?;
    Ok(bytes)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    let json = bytes.strip_prefix(PREFIX.as_bytes()).ok_or_else(|| {
        StoreError::Unreadable("it is not of format 1; was it written by a newer votp?".to_owned())
    })?;
    serde_json::from_slice(json).map_err(unreadable)
}

/// Gives only the position, since serde would quote the value.
pub fn unreadable(error: serde_json::Error) -> StoreError {
    StoreError::Unreadable(format!("it is damaged at character {}", error.column()))
}
