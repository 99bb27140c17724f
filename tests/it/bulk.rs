//! The bulk queue gives way, and lets no code's clock run while it waits.

use lapin::BasicProperties;
use serde_json::{Value, json};

use crate::harness::gateway::Mood;
use crate::harness::*;

fn logins(count: usize) -> Vec<Value> {
    (0..count).map(|nth| login_request(json!({"userID": format!("user{nth}"), "mobilePhoneNumber": format!("+44740010{nth:04}")}))).collect()
}

#[tokio::test]
async fn bulk_logins_wait_unopened_while_delivery_is_stuck_and_a_person_goes_first() {
    let mut app =
        TestApp::prepare("policy.recipients = 'request'\nproviders.main.timeout = '5m'").await;
    app.add_worker(&["--roles", "requests"]).await;
    app.add_worker(&["--roles", "sms"]).await;
    app.gateway.set(Mood::Holding);
    let requests = logins(1200);
    app.publish("bulk", json!(requests[..1000]).to_string(), BasicProperties::default()).await;
    for request in &requests[1000..] {
        app.publish("bulk", request.to_string(), BasicProperties::default().with_timestamp(1))
            .await;
    }
    app.gateway.at_least(1).await;
    let person = app.send(login_request(json!({"mobilePhoneNumber": PHONE}))).await;
    app.gateway.code_for(&person).await;
    let opened = app.redis::<Vec<String>>(&["KEYS", &format!("{}:result:*", app.namespace)]).len();
    assert!(opened <= 10, "{opened} codes are running out");

    app.gateway.set(Mood::Status(200));
    assert_eq!(app.gateway.at_least(1201).await.len(), 1201);
    let admin = json!({"type": "deleteUser", "requestID": new_id(), "userID": "ada"});
    app.publish("bulk", admin.to_string(), BasicProperties::default()).await;
    assert_eq!(outcome(&app.result(text(&admin["requestID"])).await), "invalid_request");
    app.finish().await;
}

#[tokio::test]
async fn bulk_is_outside_the_pumping_rule_and_inside_the_budget() {
    let app = TestApp::start(
        "policy = { recipients = 'request', validity = '3s' }\nguard.daily_sms_budget = 31",
    )
    .await;
    let requests = logins(32);
    for (range, expected) in
        [(0..30, "timeout"), (30..31, "timeout"), (31..32, "blocked_destination")]
    {
        app.publish("bulk", json!(requests[range.clone()]).to_string(), BasicProperties::default())
            .await;
        for request in &requests[range] {
            assert_eq!(outcome(&app.ended(text(&request["requestID"])).await), expected);
        }
    }
    app.finish().await;
}
