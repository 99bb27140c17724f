//! The guard on the SMS bill. `src/store/guard/simulation.rs` measures its pumping rule.

use serde_json::{Value, json};

use crate::harness::gateway::Mood;
use crate::harness::*;

const OPEN: &str = "policy.recipients = 'request'";

fn to(number: &str) -> Value {
    login_request(json!({"userID": new_id(), "mobilePhoneNumber": number}))
}

#[tokio::test]
async fn other_countries_and_numbers_that_pay_their_holder_are_refused() {
    let app = TestApp::start(&format!("{OPEN}\ndomains.home.allowed_countries = ['gb']")).await;
    for number in
        ["+449012345678", "+19002345678", "+447012345678", "+448001234567", "+881612345678"]
    {
        assert_eq!(outcome(&app.call(to(number)).await), "blocked_destination", "{number}");
    }
    // Jersey shares the country code, and is another country.
    for (number, expected) in [
        (PHONE, "pending"),
        ("+12015550123", "blocked_destination"),
        ("+447797712345", "blocked_destination"),
    ] {
        assert_eq!(outcome(&app.call(with(to(number), json!({"domain": "home"}))).await), expected);
    }
    app.finish().await;
}

#[tokio::test]
async fn a_destinations_allowance_spans_users_spellings_and_workers() {
    let mut app = TestApp::start(&format!(
        "{OPEN}\npolicy.default_region = 'GB'\nguard.per_destination_per_day = 3"
    ))
    .await;
    app.add_worker(&[]).await;
    // Neither a message that never left nor one whose code was entered counts.
    app.gateway.set(Mood::Status(401));
    app.ended(&app.send(to(PHONE)).await).await;
    app.gateway.set(Mood::Status(200));
    let login = app.log_in(json!({"mobilePhoneNumber": PHONE})).await;
    assert_eq!(app.guess(&login, &login.code).await, "accepted");

    let repeated = to(PHONE);
    assert_eq!(count(&app.call_all(vec![repeated; 10]).await, "pending"), 10);
    let results = app
        .call_all([PHONE, "07400 123456", "+44 (0)7400 123456"].repeat(4).into_iter().map(to))
        .await;
    assert_eq!((count(&results, "pending"), count(&results, "blocked_destination")), (2, 10));
    let by_mail = |address| {
        login_request(
            json!({"userID": new_id(), "deliveryMethod": "Email", "emailAddress": address}),
        )
    };
    assert_eq!(
        count(
            &app.call_all([EMAIL, "ADA@example.com"].repeat(2).into_iter().map(by_mail)).await,
            "pending"
        ),
        3
    );
    app.finish().await;
}

#[tokio::test]
async fn the_daily_budget_is_exact_and_leaves_mail_alone() {
    let mut app = TestApp::start(&format!("{OPEN}\nguard.daily_sms_budget = 5")).await;
    app.add_worker(&[]).await;
    app.call_all(vec![to(PHONE); 10]).await;
    let results = app.call_all((0..20).map(|nth| to(&format!("+4474001000{nth:02}")))).await;
    assert_eq!((count(&results, "pending"), count(&results, "blocked_destination")), (4, 16));
    assert_eq!(
        outcome(
            &app.call(login_request(json!({"deliveryMethod": "Email", "emailAddress": EMAIL})))
                .await
        ),
        "pending"
    );
    assert_eq!(app.gateway.at_least(5).await.len(), 5);
    app.finish().await;
}

#[tokio::test]
async fn a_block_whose_codes_are_not_entered_is_paused_for_new_numbers_only() {
    for (pumping, expected) in [("block", "blocked_destination"), ("watch", "pending")] {
        let app = TestApp::start(&format!(
            "{OPEN}\ndomains.brief.validity = '3s'\nguard.pumping = '{pumping}'"
        ))
        .await;
        let known = app.log_in(json!({"mobilePhoneNumber": PHONE})).await;
        assert_eq!(app.guess(&known, &known.code).await, "accepted");
        for result in app
            .call_all(
                (0..25).map(|nth| {
                    with(to(&format!("+4474001200{nth:02}")), json!({"domain": "brief"}))
                }),
            )
            .await
        {
            app.ended(text(&result["requestID"])).await;
        }
        assert_eq!(outcome(&app.call(to("+447400129999")).await), expected);
        assert_eq!(app.log().contains("only watching"), pumping == "watch");
        for number in [PHONE, "+447400130000", "+12015550123"] {
            assert_eq!(outcome(&app.call(to(number)).await), "pending");
        }
        app.finish().await;
    }
}

#[tokio::test]
async fn a_code_read_from_the_mail_does_not_clear_the_phone() {
    let app =
        TestApp::with_ada("policy.resend_after = '0s'\nguard.per_destination_per_day = 1").await;
    let login = app.log_in(json!({})).await;
    app.call(with(about("resend", &login), json!({"deliveryMethod": "Email"}))).await;
    assert_eq!(
        app.guess(&login, &code_in(&app.mailbox.at_least(1).await[0].text)).await,
        "accepted"
    );
    assert_eq!(outcome(&app.call(login_request(json!({}))).await), "blocked_destination");
    app.finish().await;
}
