//! What format 1 stored must open in every later version. The fixture is never rewritten: a new
//! format gets a file of its own.

use lapin::BasicProperties;
use serde_json::{Value, json};

use crate::harness::*;

/// Deadlines in the fixture are moved by the time that has passed since it was taken.
fn brought_forward(stored: &str, taken: i64) -> String {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    let pieces = stored.split_inclusive(|c: char| !c.is_ascii_digit()).map(|piece| {
        let digits = piece.trim_end_matches(|c: char| !c.is_ascii_digit());
        match digits.parse::<i64>() {
            Ok(time) if time.abs_diff(taken) < 86_400_000 => {
                piece.replace(digits, &(time + now - taken).to_string())
            }
            _ => piece.to_owned(),
        }
    });
    pieces.collect()
}

#[tokio::test]
async fn records_results_jobs_and_dead_letters_of_format_1_open() {
    let fixture: Value = serde_json::from_str(include_str!("../fixtures/format-1.json")).unwrap();
    let mut app = TestApp::start("").await;
    app.stop_workers().await;
    for command in fixture["redis"].as_array().unwrap() {
        let words = command
            .as_array()
            .unwrap()
            .iter()
            .map(|word| brought_forward(text(word), fixture["taken"].as_i64().unwrap()));
        let words: Vec<String> =
            words.map(|word| word.replace("votp:", &format!("{}:", app.namespace))).collect();
        app.redis::<()>(&words.iter().map(String::as_str).collect::<Vec<_>>());
    }
    for queue in ["delivery.sms", "dead"] {
        assert!(
            app.amqp
                .try_publish(
                    "",
                    &app.queue(queue),
                    fixture[queue].to_string().as_bytes(),
                    BasicProperties::default()
                )
                .await
        );
    }
    app.add_worker(&[]).await;

    app.delivery_is("queued-login", "sent").await;
    let login =
        Login { id: "queued-login".to_owned(), code: app.gateway.code_for("queued-login").await };
    assert_eq!(app.result(&login.id).await["attemptsLeft"], 4);
    assert_eq!(app.guess(&login, &login.code).await, "accepted");
    let replayed = app.amqp.reply_queue().await;
    app.publish(
        "requests",
        fixture["wrongGuess"].to_string(),
        BasicProperties::default().with_reply_to(replayed.as_str().into()),
    )
    .await;
    assert_eq!(outcome(&app.amqp.take_json(&replayed).await), "wrong_code");
    assert_eq!(outcome(&app.call(login_request(json!({"userID": "locked"}))).await), "user_locked");
    let users = app.run(&["users", "list", "--json"]).await.lines();
    assert_eq!(
        (users.len(), &users[0]["displayName"], &users[0]["serialNumber"]),
        (2, &json!("Ada Lovelace"), &json!("VDP0000001"))
    );
    assert_eq!(
        app.run(&["result", "cancelled-login", "--json"]).await.json()["sessionStatus"],
        "refused"
    );
    assert_eq!(
        app.run(&["dead", "show", text(&fixture["dead"]["id"]), "--json"]).await.json()["body"],
        "not JSON"
    );
    app.dead_letter().await;
    app.finish().await;
}
