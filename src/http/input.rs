//! Reading bodies and queries as real clients write them.

use std::borrow::Cow;
use std::fmt::Display;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::error::ApiError;
use crate::domain::refusal::Refusal;
use crate::domain::text;

/// No body at all is an empty object.
pub fn json(body: &[u8]) -> Result<Value, ApiError> {
    let text =
        text::decode(body).ok_or_else(|| Refusal::invalid("The body is not valid UTF-8."))?;
    let text = if text.is_empty() { "{}" } else { &text };
    match serde_json::from_str(text) {
        Ok(object @ Value::Object(_)) => Ok(object),
        Ok(_) => Err(Refusal::invalid("The body is not a JSON object.").into()),
        Err(error) => Err(Refusal::invalid(format!("The body is not valid JSON: {error}.")).into()),
    }
}

/// The error names the field and leaves out its value, which may be a code or a password.
pub fn typed<T: DeserializeOwned>(value: &Value) -> Result<T, ApiError> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let (path, cause) = (error.path().to_string(), error.inner().to_string());
        match (cause.strip_prefix("missing field "), cause.rsplit_once(", expected ")) {
            (Some(field), _) => ApiError::invalid(
                format!("{path}.{}", field.trim_matches('`')).trim_start_matches('.'),
                "is missing",
            ),
            (_, Some((_, expected))) if expected.starts_with("struct") => {
                ApiError::invalid(&path, "must be an object")
            }
            (_, Some((_, expected))) => ApiError::invalid(&path, format!("must be {expected}")),
            _ => ApiError::invalid(&path, cause),
        }
    })
}

/// Reads an optional text field through `parse`. An empty one is absent.
pub fn parsed<T, E: Display>(
    field: &str,
    text: &Option<String>,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<Option<T>, ApiError> {
    given(text)
        .map(|text| parse(&text).map_err(|cause| ApiError::invalid(field, cause)))
        .transpose()
}

pub fn given(text: &Option<String>) -> Option<String> {
    text.clone().filter(|text| !text.is_empty())
}

/// A boolean, which some clients send as a string.
#[derive(Clone, Copy)]
pub struct Flag(pub bool);

impl<'de> Deserialize<'de> for Flag {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::Bool(flag) => Some(flag),
            Value::String(word) => word.to_ascii_lowercase().parse().ok(),
            _ => None,
        }
        .map(Flag)
        .ok_or_else(|| D::Error::custom("must be true or false"))
    }
}

impl JsonSchema for Flag {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Flag".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["boolean", "string"], "pattern": "^([Tt][Rr][Uu][Ee]|[Ff][Aa][Ll][Ss][Ee])$"})
    }
}

/// A whole number within bounds, which a query or a careless client sends as a string.
#[derive(Clone, Copy)]
pub struct Bounded<const LEAST: u32, const MOST: u32>(pub u32);

impl<'de, const LEAST: u32, const MOST: u32> Deserialize<'de> for Bounded<LEAST, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = match Value::deserialize(deserializer)? {
            Value::String(digits) => digits.parse().ok(),
            other => other.as_u64().and_then(|number| u32::try_from(number).ok()),
        };
        let number = number.filter(|number| (LEAST..=MOST).contains(number));
        number.map(Bounded).ok_or_else(|| {
            D::Error::custom(format!("must be a whole number from {LEAST} to {MOST}"))
        })
    }
}

impl<const LEAST: u32, const MOST: u32> JsonSchema for Bounded<LEAST, MOST> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("From{LEAST}To{MOST}").into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["integer", "string"], "minimum": LEAST, "maximum": MOST, "pattern": "^[+]?[0-9]+$"})
    }
}
