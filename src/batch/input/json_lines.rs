//! JSON Lines: one object on each line.

use std::fmt;
use std::io::{BufRead, Read};

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::columns::Vocabulary;
use super::{Field, MOST_ROW_BYTES, Row, Rows};

pub fn rows(mut text: impl BufRead + 'static, vocabulary: Vocabulary) -> Rows {
    let mut reader = Reader { vocabulary, keys: Vec::new(), fields: Ok(Vec::new()) };
    let (mut line, mut number) = (Vec::new(), 0);
    Box::new(std::iter::from_fn(move || {
        loop {
            line.clear();
            number += 1;
            match (&mut text).take(MOST_ROW_BYTES as u64).read_until(b'\n', &mut line) {
                Ok(0) => return None,
                Ok(MOST_ROW_BYTES) => {
                    return Some(Err(format!("line {number} is longer than 64 KiB")));
                }
                Ok(_) if line.trim_ascii().is_empty() => {}
                Ok(_) => {
                    return Some(Ok(reader.row(
                        number,
                        String::from_utf8_lossy(&line).trim_start_matches('\u{feff}'),
                    )));
                }
                Err(error) => return Some(Err(error.to_string())),
            }
        }
    }))
}

/// Remembers what the last line's keys meant, since the next line's are nearly always the same.
struct Reader {
    vocabulary: Vocabulary,
    keys: Vec<String>,
    fields: Result<Vec<Option<Field>>, String>,
}

impl Reader {
    fn row(&mut self, line: u64, json: &str) -> Row {
        let mut row = Row { line, ..Row::default() };
        let mut parser = serde_json::Deserializer::from_str(json);
        let Ok(members) =
            parser.deserialize_map(Members).and_then(|members| parser.end().map(|()| members))
        else {
            row.refuse("the line is not one whole JSON object".to_owned());
            return row;
        };
        if !members.iter().map(|(key, _)| key).eq(&self.keys) {
            self.keys = members.iter().map(|(key, _)| key.clone()).collect();
            self.fields = self.vocabulary.assign(self.keys.iter().map(String::as_str));
        }
        let fields = self.fields.as_deref().unwrap_or_else(|ambiguity| {
            row.refuse(ambiguity.clone());
            &[]
        });
        for (field, value) in fields
            .iter()
            .zip(&members)
            .filter_map(|(field, (_, value))| Some(((*field)?, value.get())))
        {
            row.has_code_column |= field == Field::Otp;
            match (value.bytes().next(), field) {
                (Some(b'n'), _) => {}
                (Some(b'"'), _) => row.set(
                    field,
                    &serde_json::from_str::<String>(value)
                        .unwrap_or_else(|_| "\u{fffd}".to_owned()),
                ),
                (Some(b'{'), Field::Attributes | Field::Failures) => row.set(field, value),
                (Some(b'{' | b'['), _) => row.refuse(format!("{} must be text", field.name())),
                (Some(b'0'..=b'9'), _) if value.contains(['e', 'E']) => row.refuse(format!(
                    "{} is in scientific notation; write it as text",
                    field.name()
                )),
                _ => row.set(field, value),
            }
        }
        row
    }
}

/// Keeps a key that is given twice, which a map would hide.
struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(String, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
