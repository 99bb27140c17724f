//! `votp batch`

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde_json::json;
use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::context::{client_for, stop_signal};
use super::output::{counted, progress_bar};
use super::{Context, Failure, batch_dry_run};
use crate::batch::input::Options;
use crate::batch::journal::Journal;
use crate::batch::plan::{FIELDS, Plan};
use crate::batch::report::{Codes, Report, Sink, is_success};
use crate::batch::run::{Run, RunError};
use crate::config::Config;
use crate::domain::method::DeliveryMethod;
use crate::domain::text::hex;
use crate::wire::decode::sending_method;
use crate::wire::request::Request;

#[derive(clap::Args)]
pub struct Arguments {
    /// CSV, .xlsx or JSON Lines; - for standard input. Rows are logins, or validations if there is an otp column
    file: PathBuf,
    /// Where the results go: CSV, JSON Lines if called .jsonl, or - [default: FILE.results.csv]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Where progress is kept, so that the same command resumes [default: FILE.journal]
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
    /// Forget earlier runs of this file, and send to everyone again
    #[arg(long)]
    restart: bool,
    /// Check every row and count the SMS segments, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// SMS, Email or Voice, for rows that name none
    #[arg(long, value_parser = sending_method)]
    method: Option<DeliveryMethod>,
    /// Use custom delivery for rows that name no method
    #[arg(long, conflicts_with = "method")]
    custom: bool,
    /// Write the codes of custom deliveries to this file, which only you can read
    #[arg(long, value_name = "FILE")]
    codes: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

pub async fn run(arguments: Arguments, context: &Context) -> Result<(), Failure> {
    let config = context.client_config()?;
    let input = context.open_input(&arguments.file, FIELDS, &arguments.options)?;
    let method = if arguments.custom { Some(DeliveryMethod::Response) } else { arguments.method };
    let plan = Plan::survey(&input, &config.policies, method)
        .map_err(|cause| Failure::unreadable(&arguments.file, cause))?;
    input.ignored_columns().inspect(|note| context.output.remark(note));
    if arguments.dry_run {
        return batch_dry_run::run(&plan, config.clone(), context).await;
    }
    if plan.wants_codes && arguments.codes.is_none() {
        context.output.remark(
            "note: custom delivery's codes are written only by a run that starts with --codes",
        );
    }
    let digest = input.digest().map_err(|cause| Failure::unreadable(&arguments.file, cause))?;
    let Options { domain, region, encoding, sheet, column } = &arguments.options;
    let meaning = json!([
        digest,
        config.namespace,
        method,
        domain,
        region.map(|region| region.to_string()),
        encoding,
        sheet,
        column
    ]);
    let batch = hex(&Sha256::digest(meaning.to_string()));
    send(&arguments, &plan, &batch, &config, context).await
}

async fn send(
    arguments: &Arguments,
    plan: &Plan<'_>,
    batch: &str,
    config: &Config,
    context: &Context,
) -> Result<(), Failure> {
    let stem =
        plan.input.path.clone().unwrap_or_else(|| {
            format!("votp-batch-{}", batch.get(..12).unwrap_or_default()).into()
        });
    let journal_path =
        arguments.journal.clone().unwrap_or_else(|| stem.with_added_extension("journal"));
    let results_path =
        arguments.output.clone().unwrap_or_else(|| stem.with_added_extension("results.csv"));
    check_distinct([
        Some(&stem),
        Some(&journal_path),
        Some(&results_path),
        arguments.codes.as_ref(),
    ])?;
    // Without a worker or its services, say so now, before the journal has anything in doubt.
    let client = client_for(config)?;
    client.store().ping().await?;
    client.send_bulk(&Request::marker()).await?;

    let mut journal = Journal::lock(&journal_path, arguments.restart).map_err(Failure::Usage)?;
    let disk = |error: io::Error| {
        Failure::Usage(format!(
            "cannot write {}, the journal or the codes: {error}",
            results_path.display()
        ))
    };
    if !journal.is_for(batch).map_err(disk)? {
        let advice = "Run the unchanged file with the same options to resume, put only the rows to try again in a new file, or give --restart to send to everyone in this one";
        return Err(Failure::Usage(format!(
            "{} is the journal of a different file or different options. {advice}.",
            journal_path.display()
        )));
    }
    let mut report = Report::new(sinks(&results_path, context.output.json).map_err(disk)?);
    let progress = journal.replay(batch, &mut report).map_err(disk)?;
    match report.finished() {
        done if progress.is_resumed && done == plan.rows => context
            .output
            .remark("This file has been run, so nothing is sent and no code is written. --restart runs it afresh."),
        done if progress.is_resumed => {
            context.output.remark(&format!("Resuming after {done} of {}.", counted(plan.rows, "row")))
        }
        _ => {}
    }
    let codes = arguments
        .codes
        .as_ref()
        .map(|path| Codes::open(path, !progress.is_resumed))
        .transpose()
        .map_err(disk)?;

    let (stopping, bar) =
        (CancellationToken::new(), progress_bar(plan.rows).with_position(report.finished()));
    bar.reset_eta();
    let mut run = Run {
        plan,
        client: &client,
        journal,
        report: &mut report,
        codes,
        progress,
        result_ttl: config.result_ttl,
        stopping: stopping.clone(),
    };
    let first_signal = stop_signal()?;
    let signals = async {
        first_signal.await;
        bar.suspend(|| {
            context
                .output
                .remark("Stopping, once the rows in flight are done. Interrupt again to stop now.")
        });
        stopping.cancel();
        stop_signal()?.await;
        Ok(())
    };
    let ended = tokio::select! {
        ended = run.run(|finished| bar.set_position(finished)) => ended.map_err(|error| match error {
            RunError::Client(error) => error.into(),
            other => Failure::Refused(other.to_string()),
        }),
        ended = signals => ended,
    };
    drop(run);
    bar.finish_and_clear();
    client.close().await;
    report.flush().map_err(disk)?;
    summarise(&report, plan.rows, &results_path, context);
    ended?;
    let all_went_well =
        report.written == plan.rows && report.tally.keys().all(|outcome| is_success(outcome));
    if all_went_well { Ok(()) } else { Err(Failure::Shown) }
}

fn check_distinct(paths: [Option<&PathBuf>; 4]) -> Result<(), Failure> {
    let whole = |path: &PathBuf| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    let paths: Vec<PathBuf> = paths.into_iter().flatten().filter_map(whole).collect();
    match paths
        .iter()
        .enumerate()
        .find(|(index, path)| paths.iter().skip(index + 1).any(|other| other == *path))
    {
        Some((_, path)) => Err(Failure::Usage(format!(
            "the input, the results, the journal and the codes need a file each, not {} twice",
            path.display()
        ))),
        None => Ok(()),
    }
}

fn sinks(path: &Path, json: bool) -> io::Result<Vec<Sink>> {
    let stdout = || Box::new(BufWriter::new(io::stdout())) as Box<dyn Write>;
    let mut sinks: Vec<Sink> = json.then(|| Sink::JsonLines(stdout())).into_iter().collect();
    match path.to_str() {
        Some("-") if json => {}
        Some("-") => sinks.push(Sink::csv(stdout())?),
        _ if path.extension().is_some_and(|ending| ending == "jsonl" || ending == "ndjson") => {
            sinks.push(Sink::JsonLines(Box::new(BufWriter::new(File::create(path)?))));
        }
        _ => sinks.push(Sink::csv(Box::new(File::create(path)?))?),
    }
    Ok(sinks)
}

fn summarise(report: &Report, rows: u64, results: &Path, context: &Context) {
    let (finished, output) = (report.finished(), &context.output);
    let mut lines: Vec<String> =
        report.tally.iter().map(|(outcome, count)| format!("{count:>9}  {outcome}")).collect();
    let all = counted(rows, "row");
    lines.push(match finished == rows {
        true if results == Path::new("-") => format!("Done: {all}."),
        true => format!("Done: {all}. The results are in {}.", results.display()),
        false => format!("Done: {finished} of {all}. Run the same command to go on."),
    });
    output.data(&json!({"summary": report.tally, "rows": rows, "finished": finished}));
    if results == Path::new("-") {
        output.remark(&lines.join("\n"))
    } else {
        output.text(&lines.join("\n"))
    }
}
