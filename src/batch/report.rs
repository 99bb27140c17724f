//! A batch's results: one row for each row of input, in the same order.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::table::Table;
use crate::domain::refusal::Refusal;
use crate::domain::session::SessionStatus;
use crate::wire::request::RequestType;
use crate::wire::result::{DeliveryStatus, RequestResult};

/// What became of one row. It never holds a code.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finished {
    pub line: u64,
    #[serde(rename = "userID")]
    pub user_id: String,
    pub domain: String,
    /// `sent`, `accepted`, an error code, and so on.
    pub outcome: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub detail: String,
    #[serde(rename = "requestID", default, skip_serializing_if = "String::is_empty")]
    pub request_id: String,
    #[serde(rename = "loginRequestID", default, skip_serializing_if = "String::is_empty")]
    pub login_request_id: String,
}

impl Finished {
    pub fn refused(refusal: &Refusal) -> Finished {
        Finished {
            outcome: refusal.code.to_string(),
            detail: refusal.message.clone(),
            ..Finished::default()
        }
    }

    /// `None` while a login's message is still on its way to a provider.
    pub fn of(result: &RequestResult) -> Option<Finished> {
        let delivery = result.delivery.as_ref().map(|delivery| delivery.status);
        let (outcome, detail) = match (delivery, &result.error) {
            // What the person has done with the code since is not the batch's outcome.
            (Some(DeliveryStatus::Sent | DeliveryStatus::Delivered), _) => ("sent".to_owned(), ""),
            (_, Some(error)) => (error.code.to_string(), error.message.as_str()),
            _ if result.is_accepted_validation() => ("accepted".to_owned(), ""),
            _ if result.is_delivering() => return None,
            (Some(_), _) if result.session_status == Some(SessionStatus::Accepted) => {
                ("sent".to_owned(), "")
            }
            (Some(_), _) => (
                "not_sent".to_owned(),
                "No provider confirmed the message; `votp result` shows why.",
            ),
            _ if result.request_type == Some(RequestType::Cancel) => ("cancelled".to_owned(), ""),
            _ => ("resent".to_owned(), ""),
        };
        let login = result.login_request_id.clone().or(delivery.map(|_| result.request_id.clone()));
        Some(Finished {
            outcome,
            detail: detail.to_owned(),
            login_request_id: login.unwrap_or_default(),
            ..Finished::default()
        })
    }
}

pub fn is_success(outcome: &str) -> bool {
    ["sent", "accepted", "cancelled", "resent", "ready"].contains(&outcome)
}

pub enum Sink {
    Csv(Box<Table<Box<dyn Write>>>),
    JsonLines(Box<dyn Write>),
}

impl Sink {
    pub fn csv(output: Box<dyn Write>) -> io::Result<Sink> {
        let mut table = Table::new(output);
        table.row([
            "line",
            "userID",
            "domain",
            "outcome",
            "detail",
            "requestID",
            "loginRequestID",
        ])?;
        Ok(Sink::Csv(Box::new(table)))
    }

    fn write(&mut self, row: &Finished) -> io::Result<()> {
        let Finished { line, user_id, domain, outcome, detail, request_id, login_request_id } = row;
        match self {
            Sink::Csv(table) => table.row(
                [&line.to_string(), user_id, domain, outcome, detail, request_id, login_request_id]
                    .map(String::as_str),
            ),
            Sink::JsonLines(output) => writeln!(output, "{}", serde_json::to_string(row)?),
        }
    }
}

/// Takes rows as they finish, and writes each once all before it are written.
pub struct Report {
    sinks: Vec<Sink>,
    /// How many rows have been written.
    pub written: u64,
    early: BTreeMap<u64, Finished>,
    pub tally: BTreeMap<String, u64>,
}

impl Report {
    pub fn new(sinks: Vec<Sink>) -> Report {
        Report { sinks, written: 0, early: BTreeMap::new(), tally: BTreeMap::new() }
    }

    pub fn has(&self, index: u64) -> bool {
        index < self.written || self.early.contains_key(&index)
    }

    pub fn finished(&self) -> u64 {
        self.written + self.early.len() as u64
    }

    pub fn add(&mut self, index: u64, row: Finished) -> io::Result<()> {
        if self.has(index) {
            return Ok(());
        }
        *self.tally.entry(row.outcome.clone()).or_default() += 1;
        self.early.insert(index, row);
        while let Some(row) = self.early.remove(&self.written) {
            self.sinks.iter_mut().try_for_each(|sink| sink.write(&row))?;
            self.written += 1;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.sinks.iter_mut().try_for_each(|sink| match sink {
            Sink::Csv(table) => table.flush(),
            Sink::JsonLines(output) => output.flush(),
        })
    }
}

/// Opens a file for appending that only its owner can read, even if it was there before.
pub fn private_file(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
    if file.metadata()?.is_file() {
        file.set_permissions(Permissions::from_mode(0o600))?;
    }
    Ok(file)
}

/// The codes of custom deliveries, in a form that a batch of validations can read.
pub struct Codes(Table<File>);

impl Codes {
    pub fn open(path: &Path, afresh: bool) -> io::Result<Codes> {
        let file = private_file(path)?;
        if afresh && file.metadata()?.is_file() {
            file.set_len(0)?;
        }
        let is_new = file.metadata()?.len() == 0;
        let mut table = Table::new(file);
        if is_new {
            table.row(["userID", "domain", "loginRequestID", "otp", "expiresAt"])?;
        }
        table.flush().map(|()| Codes(table))
    }

    pub fn add(&mut self, row: &Finished, result: &RequestResult) -> io::Result<()> {
        let Some((code, expires)) = result.code().zip(result.expires_at) else { return Ok(()) };
        self.0.row([&row.user_id, &row.domain, &result.request_id, code, &expires.to_string()])?;
        self.0.flush()
    }
}
