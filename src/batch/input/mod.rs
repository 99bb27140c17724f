//! Rows from a CSV file, a workbook or JSON Lines, however they were saved.
//!
//! An error is about the whole file, and stops the command. A row's own fault travels with the row.

mod capped;
mod cells;
mod columns;
mod delimited;
mod encoding;
mod json_lines;
mod line_feeds;
mod workbook;
mod xml;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::{Path, PathBuf};

use encoding_rs::Encoding;
use sha2::{Digest, Sha256};

pub use columns::Field;
use columns::Vocabulary;

use crate::domain::phone::Region;
use crate::domain::text::hex;

const MOST_BYTES: u64 = 2 << 30;
const MOST_ROW_BYTES: usize = 64 * 1024;

/// How to read a file, where it cannot say so itself.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    /// The domain of rows that name none [default: master]
    #[arg(long)]
    pub domain: Option<String>,
    /// The country of numbers written without a country code [default: the policy's default_region]
    #[arg(long, value_name = "COUNTRY", value_parser = |code: &str| Region::try_from(code.to_owned()))]
    pub region: Option<Region>,
    /// The file's encoding, such as windows-1252, if it is not Unicode
    #[arg(long)]
    pub encoding: Option<String>,
    /// The workbook's sheet, if several hold users
    #[arg(long)]
    pub sheet: Option<String>,
    /// Which column holds a field, as in userID=Badge. With nothing after the =, none does
    #[arg(long, value_name = "FIELD=HEADING")]
    pub column: Vec<String>,
}

/// What one row holds. An empty cell is absent.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub line: u64,
    pub cells: BTreeMap<Field, String>,
    /// The row is about a code, even if its cell is empty.
    pub has_code_column: bool,
    /// Why it cannot be used.
    pub fault: Option<String>,
}

pub type Rows = Box<dyn Iterator<Item = Result<Row, String>>>;

enum Format {
    Delimited(&'static Encoding),
    JsonLines(&'static Encoding),
    Workbook,
}

pub struct Input {
    file: File,
    /// `None` for standard input or a pipe.
    pub path: Option<PathBuf>,
    format: Format,
    vocabulary: Vocabulary,
    pub options: Options,
    /// What the reader should know about how the file was understood.
    pub notes: Vec<String>,
}

impl Input {
    /// `fields` are those that the command has a use for. Other columns are ignored.
    pub fn open(path: &Path, fields: &'static [Field], options: &Options) -> Result<Input, String> {
        let (file, is_file) = open_or_spool(path).map_err(|error| error.to_string())?;
        if file.metadata().is_ok_and(|metadata| metadata.len() > MOST_BYTES) {
            return Err("it is larger than 2 GiB; split it".to_owned());
        }
        let mut start = Vec::new();
        from_start(&file)?.take(4096).read_to_end(&mut start).map_err(|error| error.to_string())?;
        let mut notes = Vec::new();
        let format = match start.as_slice() {
            [b'P', b'K', 3, 4, ..] => Format::Workbook,
            [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err("it is an old .xls workbook, or has a password; save it as a plain .xlsx or as CSV".to_owned());
            }
            _ => {
                let encoding = encoding::detect(
                    &start,
                    || from_start(&file),
                    options.encoding.as_deref(),
                    &mut notes,
                )?;
                match encoding.decode(&start).0.trim_start() {
                    "" => return Err("it is empty".to_owned()),
                    text if text.starts_with('{') => Format::JsonLines(encoding),
                    text if text
                        .strip_prefix('[')
                        .is_some_and(|rest| rest.trim_start().starts_with('{')) =>
                    {
                        return Err("it is a JSON array; give one object on each line, as `jq -c '.[]'` writes".to_owned());
                    }
                    _ => Format::Delimited(encoding),
                }
            }
        };
        let vocabulary = Vocabulary::new(fields, &options.column)?;
        Ok(Input {
            file,
            path: is_file.then(|| path.to_owned()),
            format,
            vocabulary,
            options: options.clone(),
            notes,
        })
    }

    /// Names the columns that the last pass ignored, since one may have been meant to count.
    pub fn ignored_columns(&self) -> Option<String> {
        let ignored = self.vocabulary.ignored();
        (!ignored.is_empty()).then(|| {
            format!("note: ignoring the columns {ignored:?}; --column FIELD=HEADING uses one")
        })
    }

    /// From the first row, each time. One pass must end before the next begins.
    pub fn rows(&self) -> Result<Rows, String> {
        let text = |encoding| {
            let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
            let decoded =
                decoder.encoding(Some(encoding)).strip_bom(true).build(from_start(&self.file)?);
            Ok::<_, String>(BufReader::new(line_feeds::LineFeeds::new(decoded)))
        };
        match self.format {
            Format::Delimited(encoding) => delimited::rows(|| text(encoding), &self.vocabulary),
            Format::JsonLines(encoding) => {
                Ok(json_lines::rows(text(encoding)?, self.vocabulary.clone()))
            }
            Format::Workbook => {
                workbook::rows(&self.file, self.options.sheet.as_deref(), &self.vocabulary)
            }
        }
    }

    pub fn digest(&self) -> Result<String, String> {
        let (mut reader, mut digest) = (BufReader::new(from_start(&self.file)?), Sha256::new());
        while let chunk @ [_, ..] = reader.fill_buf().map_err(|error| error.to_string())? {
            digest.update(chunk);
            let length = chunk.len();
            reader.consume(length);
        }
        Ok(hex(&digest.finalize()))
    }
}

/// A pipe can be read only once, so it goes into a file that has no name.
fn open_or_spool(path: &Path) -> io::Result<(File, bool)> {
    let pipe: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        let file = File::open(path)?;
        if file.metadata()?.is_file() {
            return Ok((file, true));
        }
        Box::new(file)
    };
    let mut spool = tempfile::tempfile()?;
    io::copy(&mut pipe.take(MOST_BYTES + 1), &mut spool)?;
    Ok((spool, false))
}

fn from_start(file: &File) -> Result<File, String> {
    file.try_clone()
        .and_then(|mut file| file.rewind().map(|()| file))
        .map_err(|error| error.to_string())
}
