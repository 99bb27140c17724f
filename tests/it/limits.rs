//! Send limits and resends.

use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_resend_carries_the_same_code_and_keeps_the_deadline() {
    let app = TestApp::with_ada("policy.resend_after = '0s'").await;
    let login = app.log_in(json!({})).await;
    let deadline = app.result(&login.id).await["expiresAt"].clone();
    assert_eq!(outcome(&app.call(about("resend", &login)).await), "pending");
    let messages = app.gateway.at_least(2).await;
    assert_eq!(code_in(&messages[1].text), login.code);
    assert_ne!(messages[0].id, messages[1].id);
    app.call(with(about("resend", &login), json!({"deliveryMethod": "Email"}))).await;
    assert_eq!(code_in(&app.mailbox.at_least(1).await[0].text), login.code);

    assert_eq!(app.guess(&login, &login.code).await, "accepted");
    assert_eq!(app.result(&login.id).await["expiresAt"], deadline);
    app.finish().await;
}

#[tokio::test]
async fn a_resend_inside_the_pause_is_refused_but_a_new_login_is_not() {
    let app = TestApp::with_ada("policy.resend_after = '4m'").await;
    let login = app.log_in(json!({})).await;
    let refused = app.call(about("resend", &login)).await;
    assert_eq!(outcome(&refused), "too_many_requests");
    assert!((120..=240).contains(&refused["error"]["retryAfter"].as_u64().unwrap()));
    app.log_in(json!({})).await;
    assert_eq!(app.gateway.received().len(), 2);
    app.finish().await;
}

#[tokio::test]
async fn the_send_limit_is_exact_and_a_success_clears_it() {
    let mut app = TestApp::with_ada("").await;
    app.add_worker(&[]).await;
    let results = app.call_all((0..20).map(|_| login_request(json!({})))).await;
    assert_eq!((count(&results, "pending"), count(&results, "too_many_requests")), (5, 15));
    let sms = app.gateway.at_least(5).await.remove(0);
    let login = Login { code: code_in(&sms.text), id: sms.id };
    assert_eq!(app.guess(&login, &login.code).await, "accepted");
    app.log_in(json!({})).await;
    app.finish().await;
}

#[tokio::test]
async fn refusals_use_up_no_allowance() {
    let app = TestApp::start("policy.recipients = 'request'").await;
    let results = app
        .call_all(
            (0..100).map(|nth| login_request(json!({"mobilePhoneNumber": format!("+44{nth}")}))),
        )
        .await;
    assert_eq!(count(&results, "invalid_destination"), 100);
    let login = app.log_in(json!({"mobilePhoneNumber": PHONE})).await;
    assert_eq!(app.result(&login.id).await["serialNumber"], "VDP0000001");
    app.finish().await;
}
