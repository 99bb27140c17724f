//! The directory, and backends that keep their own.

use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn put_user_keeps_what_is_left_out_and_clears_what_is_named() {
    let app = TestApp::with_ada("").await;
    let update = json!({"type": "putUser", "userID": " ADA ", "displayName": "Ada", "emailAddress": "", "clear": ["mobilePhoneNumber"]});
    let saved = app.call(update).await;
    assert_eq!(saved["serialNumber"], "VDP0000001");
    assert!(saved.get("sessionStatus").is_none());
    let user = app.run(&["users", "show", "ada", "--json"]).await.json();
    assert_eq!([&user["emailAddress"], &user["displayName"]], [EMAIL, "Ada"]);
    assert_eq!(outcome(&app.call(login_request(json!({}))).await), "no_destination");
    assert_eq!(
        outcome(&app.call(login_request(json!({"userID": "nobody"}))).await),
        "unknown_user"
    );
    app.finish().await;
}

#[tokio::test]
async fn numbers_reach_the_gateway_in_e164_and_damaged_ones_do_not() {
    let app = TestApp::start("policy = { recipients = 'request', default_region = 'GB' }").await;
    for typed in ["+61 0412 345 678", "+44 (0)7400 123456", "07400 123456"] {
        app.log_in(json!({"mobilePhoneNumber": typed})).await;
    }
    for (typed, reason) in [("4.47400E+11", "scientific notation"), ("+555191234567", "digit")] {
        for kind in ["login", "putUser"] {
            let result =
                app.call(login_request(json!({"type": kind, "mobilePhoneNumber": typed}))).await;
            assert_eq!(outcome(&result), "invalid_destination");
            assert!(text(&result["error"]["message"]).contains(reason), "{result}");
        }
    }
    let numbers: Vec<String> = app.gateway.received().into_iter().map(|sms| sms.to).collect();
    assert_eq!(numbers, ["+61412345678", PHONE, PHONE]);
    app.finish().await;
}

#[tokio::test]
async fn revocation_is_immediate() {
    let app = TestApp::start("policy.max_sends = 100").await;
    for (change, refusal) in [
        (json!({"enabled": false}), "user_disabled"),
        (json!({"mobilePhoneNumber": "+12015550123"}), "no_live_code"),
        (json!({"clear": ["mobilePhoneNumber"]}), "no_live_code"),
        (json!({"vdpDeliveryMethod": "Email"}), "no_live_code"),
        (json!({"type": "deleteUser"}), "unknown_user"),
    ] {
        let restore = json!({"enabled": true, "vdpDeliveryMethod": "Default"});
        app.put_user(restore.clone()).await;
        let login = app.log_in(json!({})).await;
        app.call(with(json!({"type": "putUser", "userID": "ada"}), change)).await;
        assert_eq!(outcome(&app.result(&login.id).await), "refused");
        assert_eq!(app.guess(&login, &login.code).await, refusal);
        app.put_user(restore).await;
        assert_eq!(app.guess(&login, &login.code).await, "no_live_code");
    }
    let login = app.log_in(json!({})).await;
    app.put_user(json!({"displayName": "Ada", "mobilePhoneNumber": "+44 7400 123456"})).await;
    assert_eq!(app.guess(&login, &login.code).await, "accepted");
    app.finish().await;
}

#[tokio::test]
async fn a_repeated_delete_does_not_take_a_new_user_of_the_same_name() {
    let app = TestApp::with_ada("").await;
    let delete = json!({"type": "deleteUser", "requestID": new_id(), "userID": "ada"});
    app.call(delete.clone()).await;
    app.put_user(json!({})).await;
    app.send(delete).await;
    app.logged("repeated the recorded outcome").await;
    app.log_in(json!({})).await;
    app.finish().await;
}

#[tokio::test]
async fn the_directory_lets_no_request_redirect_a_code() {
    let app = TestApp::with_ada("domains.open.allow_destination_override = true").await;
    let elsewhere = json!({"mobilePhoneNumber": "+12015550123"});
    assert_eq!(outcome(&app.call(login_request(elsewhere.clone())).await), "destination_mismatch");
    app.log_in(json!({"mobilePhoneNumber": "+44 7400 123456"})).await;

    // The override is for an administrator's command alone.
    let serial = app.put_user(json!({"domain": "open"})).await["serialNumber"].clone();
    let login = login_request(with(elsewhere.clone(), json!({"domain": "open"})));
    assert_eq!(outcome(&app.call(login).await), "destination_mismatch");
    app.call(with(
        elsewhere,
        json!({"type": "generateVotp", "serialNumber": serial, "deliveryMethod": "SMS"}),
    ))
    .await;
    assert_eq!(app.gateway.at_least(2).await[1].to, "+12015550123");
    app.finish().await;
}

#[tokio::test]
async fn a_requests_destination_belongs_to_that_login_and_that_spelling() {
    let app = TestApp::start("policy = { recipients = 'request', resend_after = '0s' }").await;
    let own = app.log_in(json!({"mobilePhoneNumber": PHONE})).await;
    let other = app.log_in(json!({"userID": "ADA", "mobilePhoneNumber": "+12015550123"})).await;
    assert_eq!(outcome(&app.call(login_request(json!({}))).await), "no_destination");
    app.call(about("resend", &own)).await;
    assert_eq!(app.gateway.at_least(3).await[2].to, PHONE);

    assert_eq!(app.guess(&other, &other.code).await, "no_live_code");
    assert_eq!(
        outcome(&app.call(with(validation(&other, &other.code), json!({"userID": "ADA"}))).await),
        "accepted"
    );
    assert_eq!(app.guess(&own, &own.code).await, "accepted");
    app.finish().await;
}

#[tokio::test]
async fn names_stay_text_and_never_reach_a_key() {
    let app = TestApp::start("").await;
    let names = [
        ("a:b", "c"),
        ("a", "b:c"),
        ("{x}*", "master"),
        ("\"revision\":99", "master"),
        ("René", "master"),
    ];
    for (user, domain) in names {
        app.put_user(json!({"userID": user, "domain": domain})).await;
        let login = app.log_in(json!({"userID": user, "domain": domain})).await;
        let guess = with(
            validation(&login, &login.code),
            json!({"userID": user.replace('é', "E\u{301}"), "domain": domain}),
        );
        assert_eq!(outcome(&app.call(guess).await), "accepted");
    }
    assert_eq!(app.run(&["users", "list", "--json"]).await.lines().len(), names.len());
    let keys = app.redis::<Vec<String>>(&["KEYS", "*"]).join(" ");
    assert!(!keys.contains(['*', '"', 'é']), "{keys}");
    app.finish().await;
}
