//! An .xlsx workbook.
//!
//! It is read here and not by a spreadsheet crate because those drop number formats, and the id
//! that Excel shows as `00123` is stored as 123 with the format `00000`.

use std::collections::HashMap;
use std::fs::File;
use std::rc::Rc;

use super::columns::{HEADER_ROWS, Record, Vocabulary};
use super::xml::{Node, Part, attribute, damaged};
use super::{MOST_ROW_BYTES, Rows, cells, from_start};

const MOST_PACKED: u64 = 200 << 20;
const MOST_UNPACKED: u64 = 768 << 20;
/// Shared strings are held in memory.
const MOST_STRINGS: u64 = 192 << 20;
const MOST_OTHER: u64 = 16 << 20;
const MOST_SHEETS: usize = 64;
const MOST_COLUMNS: usize = 16_384;

pub fn rows(file: &File, wanted: Option<&str>, vocabulary: &Vocabulary) -> Result<Rows, String> {
    check_size(file)?;
    let book = Rc::new(Book { strings: shared_strings(file)?, formats: formats(file)? });
    let (all, mut found) = (sheets(file)?, Vec::new());
    let is_wanted = |sheet: &&Sheet| {
        wanted.map_or(sheet.is_visible, |name| name.to_lowercase() == sheet.name.to_lowercase())
    };
    for sheet in all.iter().filter(is_wanted).take(MOST_SHEETS) {
        let Some(part) = Part::open(file, &sheet.part, MOST_UNPACKED)? else { continue };
        let mut records = records(part, book.clone());
        let first: Vec<Record> = records.by_ref().take(HEADER_ROWS).collect::<Result<_, _>>()?;
        if vocabulary.find_header(&first).is_some() {
            found.push((&sheet.name, first.into_iter().map(Ok).chain(records)));
        }
    }
    let names: Vec<&str> = found.iter().map(|(name, _)| name.as_str()).collect();
    match (found.pop(), wanted) {
        (Some(_), _) if names.len() > 1 => Err(format!(
            "several sheets hold users ({}); choose one with --sheet",
            names.join(", ")
        )),
        (Some((_, records)), _) => vocabulary.table(records, false),
        (None, Some(name)) if !all.iter().any(|sheet| is_wanted(&sheet)) => {
            let names: Vec<_> =
                all.iter().take(MOST_SHEETS).map(|sheet| format!("{:?}", sheet.name)).collect();
            Err(format!("it has no sheet called {name:?}, only {}", names.join(", ")))
        }
        (None, _) => Err(vocabulary.no_header()),
    }
}

fn check_size(file: &File) -> Result<(), String> {
    if file.metadata().is_ok_and(|metadata| metadata.len() > MOST_PACKED) {
        return Err("the workbook is larger than 200 MiB; save it as CSV".to_owned());
    }
    let mut archive = zip::ZipArchive::new(from_start(file)?).map_err(damaged)?;
    let sizes =
        (0..archive.len()).filter_map(|index| Some(archive.by_index_raw(index).ok()?.size()));
    if sizes.fold(0, u64::saturating_add) > MOST_UNPACKED {
        return Err("the workbook unpacks to more than 768 MiB; save it as CSV".to_owned());
    }
    Ok(())
}

struct Sheet {
    name: String,
    part: String,
    is_visible: bool,
}

fn sheets(file: &File) -> Result<Vec<Sheet>, String> {
    let open = |name| {
        Part::open(file, name, MOST_OTHER)?
            .ok_or_else(|| damaged("it has no list of sheets; save it as .xlsx or CSV"))
    };
    let (mut parts, mut sheets) = (HashMap::new(), Vec::new());
    open("xl/_rels/workbook.xml.rels")?.each(|node| {
        if let Node::Open("Relationship", tag) = node {
            parts.extend(attribute(tag, "Id").zip(attribute(tag, "Target")));
        }
    })?;
    open("xl/workbook.xml")?.each(|node| {
        if let Node::Open("sheet", tag) = node
            && let Some(target) = attribute(tag, "id").and_then(|id| parts.remove(&id))
        {
            sheets.push(Sheet {
                name: attribute(tag, "name").unwrap_or_default(),
                part: target
                    .strip_prefix('/')
                    .map_or_else(|| format!("xl/{target}"), str::to_owned),
                is_visible: attribute(tag, "state").is_none_or(|state| state == "visible"),
            });
        }
    })?;
    Ok(sheets)
}

struct Book {
    /// All of them end to end, and where each one ends.
    strings: (String, Vec<usize>),
    /// The number format of each cell style.
    formats: Vec<String>,
}

/// Gathers a value's text, without the phonetic hints that Japanese Excel adds.
#[derive(Default)]
struct Gatherer {
    text: String,
    in_text: bool,
    in_hint: bool,
}

impl Gatherer {
    fn take(&mut self, node: &Node) {
        match node {
            Node::Open("rPh", _) | Node::Close("rPh") => {
                self.in_hint = matches!(node, Node::Open(..))
            }
            Node::Open("t" | "v", _) | Node::Close("t" | "v") => {
                self.in_text = matches!(node, Node::Open(..))
            }
            Node::Text(text) if self.in_text && !self.in_hint => self.text.push_str(text),
            _ => {}
        }
    }
}

fn shared_strings(file: &File) -> Result<(String, Vec<usize>), String> {
    let (mut gatherer, mut ends) = (Gatherer::default(), Vec::new());
    if let Some(part) = Part::open(file, "xl/sharedStrings.xml", MOST_STRINGS)? {
        part.each(|node| match node {
            Node::Close("si") => ends.push(gatherer.text.len()),
            node => gatherer.take(&node),
        })?;
    }
    Ok((gatherer.text, ends))
}

fn formats(file: &File) -> Result<Vec<String>, String> {
    let (mut own, mut formats, mut in_cell_styles) = (HashMap::new(), Vec::new(), false);
    let Some(part) = Part::open(file, "xl/styles.xml", MOST_OTHER)? else { return Ok(formats) };
    part.each(|node| match node {
        Node::Open("numFmt", tag) => own.extend(
            attribute(tag, "numFmtId")
                .zip(attribute(tag, "formatCode").filter(|code| code.len() < 256)),
        ),
        Node::Open("cellXfs", _) | Node::Close("cellXfs") => {
            in_cell_styles = matches!(node, Node::Open(..))
        }
        Node::Open("xf", tag) if in_cell_styles => {
            let id = attribute(tag, "numFmtId").unwrap_or_default();
            let is_date = matches!(id.parse(), Ok(14..=22 | 45..=47));
            formats.push(
                own.get(&id)
                    .cloned()
                    .unwrap_or_else(|| if is_date { "d".to_owned() } else { String::new() }),
            );
        }
        _ => {}
    })?;
    Ok(formats)
}

#[derive(Default)]
struct Cell {
    column: usize,
    kind: String,
    style: usize,
    is_formula: bool,
    value: Gatherer,
}

fn records(mut part: Part, book: Rc<Book>) -> impl Iterator<Item = Result<Record, String>> {
    let mut line = 0;
    std::iter::from_fn(move || {
        let (mut cells, mut cell, mut size, mut is_complete) =
            (Vec::new(), Cell::default(), 0, false);
        while !is_complete {
            let stepped = part.step(|node| match node {
                Node::Open("row", tag) => {
                    line = attribute(tag, "r").and_then(|row| row.parse().ok()).unwrap_or(line + 1)
                }
                Node::Open("c", tag) => {
                    let column = attribute(tag, "r")
                        .and_then(|place| column_of(&place))
                        .unwrap_or(cells.len());
                    let style =
                        attribute(tag, "s").and_then(|style| style.parse().ok()).unwrap_or(0);
                    cell = Cell {
                        column,
                        kind: attribute(tag, "t").unwrap_or_default(),
                        style,
                        ..Cell::default()
                    };
                }
                Node::Open("f", _) => cell.is_formula = true,
                Node::Close("c") if cell.column < MOST_COLUMNS => {
                    let value = book.value(&cell);
                    size += value.as_ref().map_or(0, String::len);
                    cells.resize(cell.column, Ok(String::new()));
                    cells.push(value);
                }
                Node::Close("row") => {
                    is_complete = cells
                        .iter()
                        .any(|cell| !cell.as_ref().is_ok_and(|text| text.trim().is_empty()));
                    cells.truncate(if is_complete { MOST_COLUMNS } else { 0 });
                }
                node => cell.value.take(&node),
            });
            match stepped {
                Ok(_) if size + cell.value.text.len() > MOST_ROW_BYTES => {
                    return Some(Err(format!("row {line} is longer than 64 KiB")));
                }
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(error)),
            }
        }
        Some(Ok(Record { line, cells, fault: None }))
    })
}

/// `C7` is in column 2.
fn column_of(place: &str) -> Option<usize> {
    let letters = place.bytes().take_while(u8::is_ascii_uppercase).take(4);
    letters
        .fold(0usize, |column, letter| column * 26 + usize::from(letter - b'A') + 1)
        .checked_sub(1)
}

impl Book {
    fn value(&self, cell: &Cell) -> Result<String, &'static str> {
        let stored = cell.value.text.as_str();
        let text = match cell.kind.as_str() {
            _ if stored.is_empty() && cell.is_formula && cell.kind != "str" => {
                return Err(
                    "is a formula that has not been calculated; open the workbook and save it",
                );
            }
            "e" => return Err("is a spreadsheet's error value"),
            "d" => return Err(A_DATE),
            "b" => {
                if stored == "1" {
                    "true"
                } else {
                    "false"
                }
            }
            "s" => self.shared(stored).ok_or("points at text that the workbook lacks")?,
            "" | "n" if !stored.is_empty() => {
                return number(stored, self.formats.get(cell.style).map_or("", String::as_str));
            }
            _ => stored,
        };
        cells::damage(text).map_or_else(|| Ok(text.replace("_x000D_", "\r")), Err)
    }

    fn shared(&self, index: &str) -> Option<&str> {
        let (index, (text, ends)): (usize, _) = (index.trim().parse().ok()?, &self.strings);
        let start = index.checked_sub(1).map_or(Some(0), |before| ends.get(before).copied())?;
        text.get(start..*ends.get(index)?)
    }
}

const A_DATE: &str = "has been turned into a date; format the column as text and type it again";

/// A whole number, with the zeros and the plus that its format shows in front.
fn number(stored: &str, format: &str) -> Result<String, &'static str> {
    let format = format
        .rsplit(';')
        .next()
        .filter(|_| format.starts_with("[<"))
        .or(format.split(';').next())
        .unwrap_or_default();
    let codes: String = format.split(['"', '[', ']']).step_by(2).collect();
    if codes.contains(['d', 'D', 'm', 'M', 'y', 'Y', 'h']) {
        return Err(A_DATE);
    }
    let value: f64 = stored.trim().parse().map_err(|_| "is not a number")?;
    if value.fract() != 0.0 || value < 0.0 {
        return Err("is a number with a fraction or a minus; format the column as text");
    } else if value >= 1e15 {
        return Err(
            "is a number of more than 15 digits, whose end a spreadsheet drops; format the column as text",
        );
    }
    let whole_part = codes.split(['.', 'E', 'e']).next().unwrap_or_default();
    let literal_zeros = format
        .split('"')
        .nth(1)
        .filter(|text| format.starts_with('"') && text.bytes().all(|byte| byte == b'0'));
    // A 0 ahead of every # is shown even when the number has no digit for it.
    let width = whole_part.chars().skip_while(|&c| c != '0').filter(|c| "0#".contains(*c)).count();
    let plus = if format.trim_start_matches(['\\', '"']).starts_with('+') && !format.contains("\"+")
        || format.starts_with("\"+\"")
    {
        "+"
    } else {
        ""
    };
    Ok(format!("{plus}{}{value:0width$.0}", literal_zeros.unwrap_or_default()))
}
