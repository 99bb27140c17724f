//! One-time codes: drawing them, reading them as typed, comparing them.

use std::fmt;
use std::ops::RangeInclusive;

use subtle::ConstantTimeEq;

use super::text::{ascii_digit, is_dash, is_invisible};

pub const LENGTHS: RangeInclusive<usize> = 6..=10;

/// Every shorter power of ten divides this, so the last digits of a uniform number below it are uniform.
const SPACE: u64 = 10_000_000_000;

/// A string of ASCII digits. It has no `Display`, and `Debug` hides it.
#[derive(Clone)]
pub struct Code(String);

impl Code {
    /// Reads a code as a person typed it. The error completes a sentence about the field.
    pub fn parse(typed: &str) -> Result<Code, String> {
        let digits: String = typed
            .chars()
            .filter(|&c| !is_invisible(c) && !is_dash(c))
            .map(ascii_digit)
            .collect::<Option<_>>()
            .ok_or("may hold only digits, spaces and hyphens")?;
        if !LENGTHS.contains(&digits.len()) {
            return Err(format!("has {} digits, but a code has 6 to 10", digits.len()));
        }
        Ok(Code(digits))
    }

    /// Stands in for a code when a template is tried out.
    pub fn sample(length: usize) -> Code {
        Code("0123456789".chars().take(length).collect())
    }

    pub fn matches(&self, other: &Code) -> bool {
        self.0.as_bytes().ct_eq(other.0.as_bytes()).into()
    }

    pub fn length(&self) -> usize {
        self.0.len()
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Code(hidden)")
    }
}

/// The randomness that one new code needs.
#[derive(Clone)]
pub struct Draw {
    number: u64,
    pub nonce: [u8; 24],
}

impl Draw {
    /// `None` for the few values that would favour small codes: draw again.
    pub fn new(random: u64, nonce: [u8; 24]) -> Option<Draw> {
        (random < u64::MAX - u64::MAX % SPACE).then_some(Draw { number: random % SPACE, nonce })
    }

    pub fn code(&self, length: usize) -> Code {
        let digits = format!("{:010}", self.number);
        Code(digits.chars().skip(digits.len().saturating_sub(length)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_are_read_as_typed() {
        for typed in [
            " 012345\n",
            "012 345",
            "012-345",
            "٠١٢٣٤٥",
            "۰۱۲۳۴۵",
            "०१२३४५",
            "０１２３４５",
            "\u{200e}012\u{a0}345\u{200b}",
            "012\u{2013}345",
        ] {
            assert_eq!(Code::parse(typed).unwrap().expose(), "012345", "{typed:?}");
        }
    }

    #[test]
    fn what_is_not_a_code_is_refused_with_the_cause() {
        assert!(Code::parse("12345").unwrap_err().contains("5 digits"));
        assert!(Code::parse("12345678901").unwrap_err().contains("11 digits"));
        for typed in ["O12345", "12345²", "12345½", "123.456"] {
            assert!(Code::parse(typed).unwrap_err().contains("only digits"), "{typed}");
        }
    }

    #[test]
    fn a_draw_keeps_leading_zeros_and_refuses_the_biased_tail() {
        let draw = Draw::new(7_000_012_345, [0; 24]).unwrap();
        assert_eq!(draw.code(6).expose(), "012345");
        assert_eq!(draw.code(10).expose(), "7000012345");
        assert!(Draw::new(18_446_744_069_999_999_999, [0; 24]).is_some());
        assert!(Draw::new(18_446_744_070_000_000_000, [0; 24]).is_none());
    }
}
