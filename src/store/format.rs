//! Stored values are JSON behind their format version and a random stamp: `v1 3f09c2a1b7d45e68 {...}`.
//!
//! Every write has a new stamp, so compare-and-set need only look at a value's head.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::StoreError;

const VERSION: &str = "v1 ";
/// `lua/commit.lua` knows this length too.
const HEAD_BYTES: usize = 20;

pub fn encode<T: Serialize>(value: &T) -> Result<Vec<u8>, StoreError> {
    json_after(&format!("{VERSION}{:016x} ", fastrand::u64(..)), value)
}

pub fn head(bytes: &[u8]) -> Vec<u8> {
    bytes.get(..HEAD_BYTES).unwrap_or(bytes).to_vec()
}

/// For results, which other programs read.
pub fn json<T: Serialize>(value: &T) -> Result<Vec<u8>, StoreError> {
    json_after("", value)
}

fn json_after<T: Serialize>(prefix: &str, value: &T) -> Result<Vec<u8>, StoreError> {
    let mut bytes = Vec::with_capacity(1536);
    bytes.extend(prefix.as_bytes());
    serde_json::to_writer(&mut bytes, value).map_err(unreadable)?;
    Ok(bytes)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    let json = bytes.get(HEAD_BYTES..).filter(|_| bytes.starts_with(VERSION.as_bytes()));
    let json = json.ok_or_else(|| {
        StoreError::Unreadable("it is not of format 1; was it written by a newer votp?".to_owned())
    })?;
    // Checking all the text at once is quicker than letting serde check each string.
    let json =
        str::from_utf8(json).map_err(|_| StoreError::Unreadable("it is not UTF-8".to_owned()))?;
    serde_json::from_str(json).map_err(unreadable)
}

/// Gives only the position, since serde would quote the value.
pub fn unreadable(error: serde_json::Error) -> StoreError {
    StoreError::Unreadable(format!("it is damaged at character {}", error.column()))
}
