//! One XML part of a workbook, unpacked as it is read.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};

use quick_xml::events::{BytesStart, Event};

use super::capped::Capped;
use super::from_start;

const MOST_TAG_BYTES: usize = 1 << 20;
const MOST_DEPTH: usize = 64;

pub enum Node<'a> {
    Open(&'a str, &'a BytesStart<'a>),
    Text(&'a str),
    Close(&'a str),
}

pub fn attribute(tag: &BytesStart, name: &str) -> Option<String> {
    let found = tag
        .attributes()
        .with_checks(false)
        .flatten()
        .find(|attribute| attribute.key.local_name().as_ref() == name)?;
    Some(quick_xml::escape::unescape(&found.value).ok()?.into_owned())
}

pub struct Part {
    reader: quick_xml::Reader<BufReader<Capped<Box<dyn Read>>>>,
    buffer: Vec<u8>,
    depth: usize,
}

impl Part {
    /// `None` if the workbook has no such part. It is never unpacked past the size that it declares.
    pub fn open(file: &File, name: &str, most_bytes: u64) -> Result<Option<Part>, String> {
        let mut archive = zip::ZipArchive::new(from_start(file)?).map_err(damaged)?;
        let Ok(mut entry) = archive.by_name(name) else { return Ok(None) };
        let size = entry.size();
        if size > most_bytes {
            return Err(format!(
                "its part {name} unpacks to more than {} MiB; save it as CSV",
                most_bytes >> 20
            ));
        }
        // On disk, so that rows can be handed out without borrowing from the archive.
        let mut unpacked = tempfile::tempfile().map_err(damaged)?;
        if io::copy(&mut (&mut entry).take(size + 1), &mut unpacked).map_err(damaged)? != size {
            return Err(damaged("a part is not of the size that it declares"));
        }
        unpacked.rewind().map_err(damaged)?;
        let mut reader = quick_xml::Reader::from_reader(BufReader::new(Capped::new(
            Box::new(unpacked) as Box<dyn Read>,
            MOST_TAG_BYTES,
        )));
        reader.config_mut().expand_empty_elements = true;
        Ok(Some(Part { reader, buffer: Vec::new(), depth: 0 }))
    }

    /// Shows `visit` the next node. `false` at the end.
    pub fn step(&mut self, visit: impl FnOnce(Node)) -> Result<bool, String> {
        self.buffer.clear();
        self.reader.get_mut().get_mut().renew();
        match self.reader.read_event_into(&mut self.buffer).map_err(damaged)? {
            Event::Start(_) if self.depth == MOST_DEPTH => {
                return Err(damaged("it is nested too deeply"));
            }
            Event::Start(tag) => {
                self.depth += 1;
                visit(Node::Open(tag.local_name().as_ref(), &tag));
            }
            Event::End(tag) => {
                self.depth = self.depth.saturating_sub(1);
                visit(Node::Close(tag.local_name().as_ref()));
            }
            Event::Text(text) => visit(Node::Text(&text.into_inner())),
            Event::CData(text) => visit(Node::Text(&text.into_inner())),
            Event::GeneralRef(name) => visit(Node::Text(
                &quick_xml::escape::unescape(&format!("&{};", name.into_inner()))
                    .map_err(damaged)?,
            )),
            Event::Eof if self.depth > 0 => return Err(damaged("it is cut short")),
            Event::Eof => return Ok(false),
            _ => {}
        }
        Ok(true)
    }

    pub fn each(mut self, mut visit: impl FnMut(Node)) -> Result<(), String> {
        while self.step(&mut visit)? {}
        Ok(())
    }
}

pub fn damaged(cause: impl std::fmt::Display) -> String {
    format!("it is not a readable .xlsx workbook: {cause}")
}
