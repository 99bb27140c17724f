//! What a cell means, after a spreadsheet has had its way with it.

use super::{Field, Options, Row};
use crate::domain::identity::{DEFAULT_DOMAIN, Name, Spelling, UserName};
use crate::domain::phone::{Phone, Region};
use crate::domain::text::is_invisible;

impl Row {
    pub(super) fn set(&mut self, field: Field, text: &str) {
        // Other invisible marks can be part of a name, as in an emoji or a Persian word.
        let text = text.trim_matches(|c: char| {
            c.is_whitespace() || "\u{feff}\u{200b}\u{200e}\u{200f}\u{202a}\u{202c}".contains(c)
        });
        if text.contains('\u{fffd}') {
            self.refuse(format!(
                "{} holds bytes that are not text in the file's encoding",
                field.name()
            ));
        }
        if field == Field::DisplayName && text.contains(['\n', '\r', '\t']) {
            return self.set(field, &text.split_whitespace().collect::<Vec<_>>().join(" "));
        }
        if !text.chars().all(is_invisible) {
            self.cells.insert(field, text.to_owned());
        }
    }

    /// The first fault is the one reported.
    pub fn refuse(&mut self, fault: String) {
        self.fault.get_or_insert(fault);
    }

    pub fn get(&self, field: Field) -> Option<&str> {
        self.cells.get(&field).map(String::as_str)
    }

    /// Reads a cell through `parse`, whose error completes a sentence about the field.
    pub fn parsed<T, E: std::fmt::Display>(
        &self,
        field: Field,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, String> {
        self.get(field).map(parse).transpose().map_err(|cause| format!("{} {cause}", field.name()))
    }

    /// Also passes on the row's own fault.
    pub fn user(&self, options: &Options) -> Result<(UserName, Spelling), String> {
        if let Some(fault) = &self.fault {
            return Err(fault.clone());
        }
        let id = self.parsed(Field::UserId, Name::parse)?.ok_or("userID is missing")?;
        let has_destination = self.get(Field::Phone).or(self.get(Field::Email)).is_some();
        let first_word =
            id.as_str().trim_start_matches("grand ").split([' ', ':']).next().unwrap_or_default();
        if !has_destination
            && self.get(Field::Created).is_none()
            && (["total", "totals", "sum", "count"].contains(&first_word)
                || first_word.starts_with('#'))
        {
            return Err("the row looks like a total or a comment, not a user".to_owned());
        }
        let domain =
            self.get(Field::Domain).or(options.domain.as_deref()).unwrap_or(DEFAULT_DOMAIN);
        let spelling = Spelling {
            id: self.get(Field::UserId).unwrap_or_default().to_owned(),
            domain: domain.to_owned(),
        };
        Ok((
            UserName {
                id,
                domain: Name::parse(domain).map_err(|cause| format!("domain {cause}"))?,
            },
            spelling,
        ))
    }

    pub fn flag(&self, field: Field) -> Result<Option<bool>, String> {
        self.parsed(field, |text| match text.to_lowercase().as_str() {
            "true" | "yes" | "y" | "1" | "on" | "enabled" | "active" | "wahr" | "vrai"
            | "verdadero" => Ok(true),
            "false" | "no" | "n" | "0" | "off" | "disabled" | "inactive" | "falsch" | "faux"
            | "falso" => Ok(false),
            _ => Err("must be true or false, yes or no, 1 or 0"),
        })
    }

    /// `region` is for a row whose own country column names none.
    pub fn phone(&self, region: Option<Region>) -> Result<Option<Phone>, String> {
        let country = self.get(Field::Country).unwrap_or_default();
        let calling_code =
            country.trim_start_matches('+').parse::<u16>().ok().and_then(Region::of_calling_code);
        let letters = if country.eq_ignore_ascii_case("UK") { "GB" } else { country };
        match calling_code.or(Region::try_from(letters.to_owned()).ok()) {
            None if !country.is_empty() => self.parsed(Field::Phone, |text| {
                phone(text, None).map_err(|cause| match text.starts_with('+') {
                    true => cause,
                    false => "is in national form, and its country is not a code such as DE or 49; mend that, or give --column country=".to_owned(),
                })
            }),
            own => self.parsed(Field::Phone, |text| phone(text, own.or(region))),
        }
    }
}

/// A numeric cell has lost its plus or its leading zero, so its digits can be read two ways.
fn phone(text: &str, region: Option<Region>) -> Result<Phone, String> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|ending| text.strip_suffix(ending));
    let text = whole
        .filter(|whole| whole.len() >= 7 && is_digits(whole.trim_start_matches('+')))
        .unwrap_or(text);
    let national = Phone::parse(text, region)
        .map_err(|cause| cause.replace("set default_region", "give --region"));
    // Hardly any country has national numbers as long as this.
    if !is_digits(text)
        || text.starts_with('0')
        || text.len() < if region.is_some() { 11 } else { 12 }
    {
        return national;
    }
    if text.ends_with("000000") {
        return Err("ends in six zeros, so a spreadsheet has probably rounded it; if it is right, start it with +".to_owned());
    }
    match (national, Phone::parse(&format!("+{text}"), None)) {
        (Ok(national), Ok(international)) if national != international => Err(format!(
            "could be {} or {}; start it with + and the country code",
            national.masked(),
            international.masked()
        )),
        (Err(_), Ok(international)) => Ok(international),
        (national, _) => national,
    }
}

/// The text of a CSV cell without the guards that keep it from being a formula or a number.
pub(super) fn unguarded(text: &str) -> &str {
    let as_formula = text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    let behind_apostrophe =
        text.strip_prefix('\'').filter(|rest| crate::batch::table::needs_guard(rest));
    as_formula.or(behind_apostrophe).unwrap_or(text)
}

/// What a spreadsheet leaves of a long number or a failed formula.
pub(super) fn damage(text: &str) -> Option<&'static str> {
    let text = text.trim();
    if text.to_ascii_uppercase().contains("E+") && text.replace(',', ".").parse::<f64>().is_ok() {
        return Some(
            "is in scientific notation, as a spreadsheet writes it, and has lost digits; format the column as text",
        );
    }
    let is_error = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "#ERROR!"]
        .contains(&text)
        || text.starts_with("####");
    is_error.then_some("is a spreadsheet's error value")
}
