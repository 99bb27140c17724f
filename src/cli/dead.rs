//! `votp dead`

use std::sync::Arc;

use serde_json::json;

use super::{Context, Failure};
use crate::app::App;
use crate::broker::Dialer;
use crate::broker::browser::Browser;
use crate::broker::consumer::Receipt;
use crate::broker::topology::Queue;
use crate::client::ClientError;
use crate::service::Service;
use crate::wire::dead_letter::DeadLetter;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the letters and their reasons
    List {
        /// Stop after this many
        #[arg(long, default_value_t = 1000)]
        limit: usize,
    },
    /// Unseal a letter and print its message, which may hold a code
    Show {
        /// The letter's id, or its requestID
        id: String,
    },
    /// Put messages back in the queues that they came from
    Retry(Choice),
    /// Delete letters
    Drop(Choice),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Choice {
    /// The letter's id, or its requestID
    id: Option<String>,
    /// Every letter
    #[arg(long)]
    all: bool,
}

pub async fn run(command: Command, context: &Context) -> Result<(), Failure> {
    let config = context.client_config()?;
    let config = if matches!(command, Command::List { .. } | Command::Drop(_)) {
        config.with_any_key()
    } else {
        config
    };
    let app = App::new(&config).map_err(Failure::Usage)?;
    let dialer = Arc::new(Dialer::new(&config.amqp).map_err(Failure::Usage)?);
    let queue = app.service().publisher.topology().name(Queue::Dead);
    let browser = Browser::open(&dialer, queue).await.map_err(ClientError::from)?;
    let done = go_through(&browser, &command, app.service(), context).await;
    tokio::join!(browser.close(), app.stop());
    done
}

async fn go_through(
    browser: &Browser,
    command: &Command,
    service: &Service,
    context: &Context,
) -> Result<(), Failure> {
    let (wanted, limit) = match command {
        Command::List { limit } => (None, *limit),
        Command::Show { id } => (Some(id), usize::MAX),
        Command::Retry(choice) | Command::Drop(choice) => (choice.id.as_ref(), usize::MAX),
    };
    let (mut found, mut failed, mut left) = (0, false, u32::MAX);
    while left > 0 && found < limit {
        let Some((message, behind)) = browser.next().await.map_err(ClientError::from)? else {
            break;
        };
        // A retried message may die again. The count only falls, so that this ends.
        left = behind.min(left - 1);
        let Some(letter) = DeadLetter::decode(&message.body) else {
            context.output.remark("note: passed over a message that is no letter of format 1");
            continue;
        };
        if wanted.is_none_or(|id| *id == letter.id || letter.request_id.as_ref() == Some(id)) {
            found += 1;
            match act(command, &letter, message.receipt, service, context).await {
                Err(Failure::Refused(cause)) => {
                    failed = true;
                    Failure::Refused(format!("{}: {cause}", letter.id)).report(&context.output);
                }
                done => done?,
            }
        }
    }
    match (found, wanted) {
        (0, Some(id)) => {
            return Err(Failure::Refused(format!("the dead queue holds no letter {id}")));
        }
        (0, None) if limit > 0 => context.output.remark("The dead queue is empty."),
        _ if found == limit && left > 0 => context.output.remark("There are more: raise --limit."),
        _ => {}
    }
    if failed { Err(Failure::Shown) } else { Ok(()) }
}

async fn act(
    command: &Command,
    letter: &DeadLetter,
    receipt: Receipt,
    service: &Service,
    context: &Context,
) -> Result<(), Failure> {
    let DeadLetter { id, at, queue, request_id, error, .. } = letter;
    let mut data =
        json!({"id": id, "at": at, "queue": queue, "requestID": request_id, "error": error});
    let line = format!(
        "{id}  {at}  {queue}  {}  {}: {}",
        request_id.as_deref().unwrap_or("-"),
        error.code,
        error.message
    );
    let (text, more) = match command {
        Command::List { .. } => (line, Vec::new()),
        Command::Show { .. } => {
            let (properties, body) =
                letter.open(&service.keys).map_err(|error| Failure::Refused(error.to_string()))?;
            let body = String::from_utf8_lossy(&body);
            // A stranger wrote it, and a terminal obeys control characters.
            let shown = body.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}");
            (
                format!("{line}\n{shown}"),
                vec![("properties", json!(properties)), ("body", json!(body))],
            )
        }
        Command::Retry(_) => {
            service.revive(letter).await.map_err(|fault| {
                if fault.may_pass() {
                    Failure::Unreachable(fault.to_string())
                } else {
                    Failure::Refused(fault.to_string())
                }
            })?;
            receipt.ack().await;
            (format!("{id} is back in {queue}"), vec![("retried", json!(true))])
        }
        Command::Drop(_) => {
            receipt.ack().await;
            (format!("{id} is deleted"), vec![("dropped", json!(true))])
        }
    };
    if let Some(fields) = data.as_object_mut() {
        fields.extend(more.into_iter().map(|(name, value)| (name.to_owned(), value)));
    }
    context.output.item(&data, || text);
    Ok(())
}
