//! The published schemas, as validators.

use std::collections::HashMap;
use std::sync::LazyLock;

use jsonschema::Validator;
use serde_json::Value;

static VALIDATORS: LazyLock<HashMap<String, Validator>> = LazyLock::new(|| {
    let files = super::repository("schemas").read_dir().unwrap().map(|entry| entry.unwrap().path());
    files
        .filter_map(|path| {
            let name = path.file_name()?.to_str()?.strip_suffix(".schema.json")?.to_owned();
            let schema = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
            Some((
                name,
                jsonschema::options().should_validate_formats(true).build(&schema).unwrap(),
            ))
        })
        .collect()
});

pub fn fits(schema: &str, value: &Value) -> bool {
    VALIDATORS[schema].is_valid(value)
}

pub fn checked(schema: &str, value: Value) -> Value {
    if let Err(error) = VALIDATORS[schema].validate(&value) {
        panic!("{value} is not a valid {schema}: {error}");
    }
    value
}
