//! `cargo bench --bench batch [-- --rows N] [--only lane|directory|batch]`: the figures in docs/batch.md.

#![allow(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing)]

mod support;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use support::{API_KEY, Stage, gateway, megabytes, number, option, percentile, until};

const GATEWAY_INTERVAL: Duration = Duration::from_millis(5);

#[tokio::main]
async fn main() {
    let rows = option("--rows").map_or(100_000, |rows| rows.parse().unwrap());
    let wanted = |part: &str| option("--only").is_none_or(|only| only == part);
    let stage = Stage::start().await;
    if wanted("lane") {
        lane(&stage, rows).await;
    }
    if wanted("directory") {
        directory(&stage, rows).await;
    }
    if wanted("batch") {
        batch(&stage, rows).await;
    }
}

/// People log in while a batch waits behind a gateway that takes 200 messages a second, in turn.
async fn lane(stage: &Stage, rows: usize) {
    let (arrivals, turn) =
        (Arc::new(Mutex::new(HashMap::new())), Arc::new(Mutex::new(Instant::now())));
    let seen = arrivals.clone();
    let gateway = gateway::start(move |sms| {
        let (seen, mut next) = (seen.clone(), turn.lock().unwrap());
        *next = (*next).max(Instant::now()) + GATEWAY_INTERVAL;
        let leaves = *next;
        async move {
            tokio::time::sleep_until(leaves.into()).await;
            seen.lock().unwrap().insert(sms.id, leaves);
        }
    });
    // Codes that live only ten seconds would soon show any that were opened early.
    stage.configure(
        "lane",
        &gateway.url,
        "policy = { recipients = 'request', validity = '10s' }\nguard.pumping = 'watch'",
    );
    let (worker, amqp) = (stage.worker().await, stage.amqp().await);
    let login = |id: &str, nth| json!({"requestID": id, "userID": id, "passKey": "votp", "mobilePhoneNumber": number(nth)});
    for start in (0..rows).step_by(1000) {
        let array: Value = (start..rows.min(start + 1000))
            .map(|nth| login(&format!("bulk-{nth:07}"), nth))
            .collect();
        amqp.publish("lane.bulk", "", array.to_string().as_bytes()).await;
    }

    let (started, mut waits, mut memory) = (Instant::now(), Vec::new(), Vec::new());
    let before = arrivals.lock().unwrap().len();
    while arrivals.lock().unwrap().len() < rows + waits.len() {
        assert!(
            started.elapsed() < 2 * GATEWAY_INTERVAL * rows as u32,
            "some rows were never sent"
        );
        let (id, asked) = (format!("person-{}", waits.len()), Instant::now());
        amqp.publish(
            "lane.requests",
            "",
            login(&id, 9_000_000 + waits.len()).to_string().as_bytes(),
        )
        .await;
        until("a person's SMS", Duration::from_secs(10), async || {
            arrivals.lock().unwrap().contains_key(&id)
        })
        .await;
        waits.push((arrivals.lock().unwrap()[&id] - asked).as_secs_f64() * 1000.0);
        memory.extend(megabytes(&worker, "VmRSS"));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let rate = (arrivals.lock().unwrap().len() - before) as f64 / started.elapsed().as_secs_f64();
    let log = worker.output();
    let expired = log
        .lines()
        .filter(|line| line.contains("login ended"))
        .filter_map(|line| line.split("requestID=").nth(1)?.split(' ').next());
    let unsent =
        expired.filter(|id| !arrivals.lock().unwrap().contains_key(id.trim_matches('"'))).count();
    println!(
        "lane, {rows} waiting: the gateway took {rate:.0} a second; a person's SMS left after {:.0} ms at the median and {:.0} ms at worst; \
         {unsent} codes expired unsent; the worker held {:.0} MB after a tenth, {:.0} MB halfway and {:.0} MB at the end",
        percentile(&mut waits, 0.5),
        percentile(&mut waits, 1.0),
        memory[memory.len() / 10],
        memory[memory.len() / 2],
        memory[memory.len() - 1],
    );
}

async fn directory(stage: &Stage, rows: usize) {
    stage.configure("directory", "http://127.0.0.1:1", "");
    let empty = stage.redis_bytes().await;
    let (seconds, peak) = stage.import_users(rows).await;
    println!(
        "import, {rows} users: {seconds:.1} s, {peak:.0} MB at peak; {:.0} bytes of Redis each",
        (stage.redis_bytes().await - empty) / rows as f64
    );
    let (seconds, peak, _) = stage.run(&["users", "export", "users.jsonl"], || false).await;
    println!("export: {seconds:.1} s, {peak:.0} MB at peak");

    let (_worker, client) =
        (stage.worker().await, reqwest::Client::builder().no_proxy().build().unwrap());
    let deep = format!("users?offset={}&limit=100", rows * 9 / 10);
    for query in [
        "users",
        &deep,
        "users?userID=user4242*",
        "users?locked=true",
        "authenticators?assigned=true",
        "users?emailAddress=user4242@*",
    ] {
        let mut times = Vec::new();
        for _ in 0..5 {
            let (started, request) = (
                Instant::now(),
                client.get(format!("http://127.0.0.1:{}/v1/{query}", stage.http_port)),
            );
            request
                .bearer_auth(API_KEY)
                .send()
                .await
                .unwrap()
                .error_for_status()
                .unwrap()
                .bytes()
                .await
                .unwrap();
            times.push(started.elapsed().as_secs_f64() * 1000.0);
        }
        println!("GET /v1/{query}: {:.0} ms", percentile(&mut times, 0.5));
    }
}

/// The command is killed a third of the way through, and run again.
async fn batch(stage: &Stage, rows: usize) {
    let received = Arc::new(Mutex::new((0, HashSet::new())));
    let seen = received.clone();
    let gateway = gateway::start(move |sms| {
        let (count, numbers) = &mut *seen.lock().unwrap();
        *count += 1;
        numbers.insert(sms.to);
        std::future::ready(())
    });
    stage.configure("batch", &gateway.url, "policy.recipients = 'request'");
    stage.write_users(rows);
    let worker = stage.worker().await;
    let (first, first_peak, _) =
        stage.run(&["batch", "users.csv"], || received.lock().unwrap().0 >= rows / 3).await;
    let (second, second_peak, output) = stage.run(&["batch", "users.csv"], || false).await;
    let (messages, numbers) = &*received.lock().unwrap();
    assert!(
        output.contains(&format!("{rows}  sent")) && (*messages, numbers.len()) == (rows, rows),
        "{messages} messages\n{output}"
    );
    println!(
        "batch, {rows} rows, killed once: one message each; {:.0} s, {:.0} MB at peak; the worker {:.0} MB at peak",
        first + second,
        first_peak.max(second_peak),
        megabytes(&worker, "VmHWM").unwrap_or_default(),
    );
}
