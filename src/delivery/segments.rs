//! What a text costs as an SMS.

use serde::Serialize;

const ONE_SEPTET: &str = "¡¿£¥¤§ÄÅÆÇÉÑÖØÜßàäåæèéìñòöøùüΓΔΘΛΞΠΣΦΨΩ\r\n ";
const TWO_SEPTETS: &str = "[]{}\\^~|€\x0c";

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Cost {
    /// `GSM-7` or `UCS-2`.
    pub encoding: &'static str,
    /// Septets, or UTF-16 units.
    pub length: usize,
    pub segments: usize,
    /// The characters that force UCS-2, or else those that take two septets.
    pub costly: String,
}

/// `None` for a character outside the GSM alphabet.
fn septets(c: char) -> Option<usize> {
    if TWO_SEPTETS.contains(c) {
        return Some(2);
    }
    ((c.is_ascii_graphic() && c != '`') || ONE_SEPTET.contains(c)).then_some(1)
}

pub fn needs_unicode(text: &str) -> bool {
    text.chars().any(|c| septets(c).is_none())
}

pub fn cost(text: &str) -> Cost {
    let unicode = needs_unicode(text);
    let (encoding, single, part) = if unicode { ("UCS-2", 70, 67) } else { ("GSM-7", 160, 153) };
    let (mut length, mut parts, mut filled, mut costly) = (0, 1, 0, String::new());
    for c in text.chars() {
        let size = if unicode { c.len_utf16() } else { septets(c).unwrap_or(1) };
        length += size;
        // A character is never split between two parts.
        (parts, filled) =
            if filled + size > part { (parts + 1, size) } else { (parts, filled + size) };
        if (if unicode { septets(c).is_none() } else { size == 2 }) && !costly.contains(c) {
            costly.push(c);
        }
    }
    Cost { encoding, length, segments: if length <= single { 1 } else { parts }, costly }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_follow_the_encoding() {
        for (text, encoding, segments, costly) in [
            ("é".repeat(160), "GSM-7", 1, ""),
            ("a".repeat(161), "GSM-7", 2, ""),
            ("a".repeat(159) + "€", "GSM-7", 2, "€"),
            ("a".repeat(152) + "€" + &"a".repeat(152), "GSM-7", 3, "€"),
            ("a".repeat(69) + "ó", "UCS-2", 1, "ó"),
            ("a".repeat(69) + "😀", "UCS-2", 2, "😀"),
            ("`".to_owned(), "UCS-2", 1, "`"),
        ] {
            let cost = cost(&text);
            assert_eq!(
                (cost.encoding, cost.segments, cost.costly.as_str()),
                (encoding, segments, costly)
            );
        }
    }
}
