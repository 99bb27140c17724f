//! Reads the small text files that an operator writes: settings, secrets and templates.

use std::io::Read;
use std::path::Path;

use crate::domain::text;

const MOST_BYTES: u64 = 1024 * 1024;

pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MOST_BYTES {
        return Err(format!("{} is larger than 1 MiB", path.display()));
    }
    let text = text::decode(&bytes).filter(|text| !text.contains('\0'));
    text.map(String::from)
        .ok_or_else(|| format!("{} is not UTF-8 text; save it as UTF-8", path.display()))
}
