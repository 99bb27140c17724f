//! What logs, Redis and the dead queue do and do not hold.

use lapin::BasicProperties;
use serde_json::{Value, json};

use crate::harness::gateway::Mood;
use crate::harness::*;

#[tokio::test]
async fn no_code_or_password_lies_about() {
    let app = TestApp::with_ada("policy.code_length = 10").await;
    // The gateway quotes the message in its error.
    app.gateway.set(Mood::Status(500));
    let id = app.send(login_request(json!({}))).await;
    app.delivery_is(&id, "retrying").await;
    let login = Login { code: app.gateway.code_for(&id).await, id };

    let mut without_id = validation(&login, &login.code);
    without_id["requestID"] = Value::Null;
    app.publish("requests", without_id.to_string(), BasicProperties::default()).await;
    let letter = app.dead_letter().await;
    assert_eq!(
        outcome(&app.call(login_request(json!({"passKey": "hunter2!"}))).await),
        "invalid_pass_key"
    );
    app.call(login_request(json!({"userID": PHONE}))).await;
    assert_eq!(app.guess(&login, &login.code).await, "accepted");

    let written = app.everything_written();
    assert!(written.contains(&login.id));
    let sealed =
        base64::Engine::decode(&base64::engine::general_purpose::STANDARD, text(&letter["sealed"]))
            .unwrap();
    for place in
        [written, letter.to_string(), String::from_utf8_lossy(&sealed).into_owned(), app.log()]
    {
        assert!(
            !holds_word(&place, &login.code) && !place.contains("hunter2!") && !place.contains(KEY)
        );
    }
    app.finish().await;
}

#[tokio::test]
async fn each_decision_is_one_json_line_with_its_request_id() {
    let app = TestApp::with_ada("log = { format = 'json', level = 'info' }").await;
    let login = app.log_in(json!({"clientIP": "192.0.2.7"})).await;
    let refused = app.call(validation(&login, &wrong(&login.code, 0))).await;
    let lines: Vec<Value> =
        app.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let decisions = |id: &str| -> Vec<&Value> {
        lines
            .iter()
            .filter(|line| line["requestID"] == id && line["message"] == "decided")
            .collect()
    };
    let [opened] = decisions(&login.id)[..] else { panic!() };
    assert_eq!(
        [&opened["type"], &opened["user"], &opened["status"], &opened["clientIP"]],
        ["login", "ada", "pending", "192.0.2.7"]
    );
    let [guessed] = decisions(text(&refused["requestID"]))[..] else { panic!() };
    assert_eq!(guessed["error"], "wrong_code");
    app.finish().await;
}

#[tokio::test]
async fn a_code_sealed_under_the_old_key_works_after_a_new_one_is_put_first() {
    let mut app = TestApp::with_ada("").await;
    let request = login_request(json!({}));
    let login = app.log_in(request.clone()).await;
    app.stop_workers().await;
    let new_key = app.run(&["keygen"]).await.stdout;
    app.configure(&format!("keys = ['{}', '{KEY}']", new_key.trim()));
    app.add_worker(&[]).await;
    app.send(request).await;
    app.logged("repeated the recorded outcome").await;
    assert_eq!(app.guess(&login, &login.code).await, "accepted");
    app.finish().await;
}
