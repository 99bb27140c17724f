//! Handing the code to the backend, by login and by command.

use lapin::BasicProperties;
use serde_json::json;

use crate::harness::*;

const ON: &str = "policy.custom_delivery = true\ndomains.strict.custom_delivery = false";

#[tokio::test]
async fn a_custom_login_holds_its_code_only_while_pending_and_never_in_a_reply() {
    let app = TestApp::with_ada(ON).await;
    let request = login_request(json!({"passKey": "VOTPCUSTOMDELIVERY"}));
    let replies = app.amqp.reply_queue().await;
    let properties = BasicProperties::default().with_reply_to(replies.as_str().into());
    let id = text(&request["requestID"]).to_owned();
    app.publish("requests", request.to_string(), properties.clone()).await;
    let pending = app.delivery_is(&id, "sent").await;
    assert_eq!(pending["serialNumber"], "VDP0000001");
    let login = Login { id, code: text(&pending["votpResponse"]).to_owned() };

    app.publish("requests", request.to_string(), properties).await;
    for _ in 0..2 {
        assert!(app.amqp.take_json(&replies).await.get("votpResponse").is_none());
    }
    assert_eq!(app.guess(&login, &login.code).await, "accepted");
    assert!(app.result(&login.id).await.get("votpResponse").is_none());
    assert!(app.gateway.received().is_empty());
    assert!(!holds_word(&app.log(), &login.code));

    // Ordinary delivery goes on, and cannot be turned into the custom kind.
    let ordinary = app.log_in(json!({})).await;
    assert!(!holds_word(&app.result(&ordinary.id).await.to_string(), &ordinary.code));
    for request in [login_request(json!({})), about("resend", &ordinary)] {
        assert_eq!(
            outcome(&app.call(with(request, json!({"deliveryMethod": "Response"}))).await),
            "invalid_request"
        );
    }
    app.finish().await;
}

#[tokio::test]
async fn generate_votp_answers_with_the_code_or_sends_it() {
    let app = TestApp::with_ada(ON).await;
    let generate = |method| json!({"type": "generateVotp", "serialNumber": "VDP0000001", "deliveryMethod": method});
    let id = app.send(generate("Response")).await;
    let pending = app.delivery_is(&id, "sent").await;
    assert_eq!([&pending["type"], &pending["userID"]], ["generateVotp", "ada"]);
    let login = Login { id, code: text(&pending["votp"]).to_owned() };
    assert_eq!(app.guess(&login, &login.code).await, "accepted");
    assert!(app.result(&login.id).await.get("votp").is_none());

    let id = app.send(generate("SMS")).await;
    let otp = app.gateway.code_for(&id).await;
    assert_eq!(
        outcome(&app.call(json!({"type": "validate", "userID": "ada", "otp": otp})).await),
        "accepted"
    );

    let elsewhere = with(generate("SMS"), json!({"mobilePhoneNumber": "+12015550123"}));
    assert_eq!(outcome(&app.call(elsewhere).await), "destination_mismatch");
    let unknown = with(generate("SMS"), json!({"serialNumber": "VDP0009999"}));
    assert_eq!(outcome(&app.call(unknown).await), "unknown_authenticator");
    app.call(json!({"type": "deleteUser", "userID": "ada"})).await;
    app.put_user(json!({})).await;
    assert_eq!(outcome(&app.call(generate("SMS")).await), "unknown_authenticator");
    app.finish().await;
}

#[tokio::test]
async fn both_ways_have_the_same_prerequisites() {
    let app = TestApp::start(ON).await;
    for (user, refusal) in [
        (json!({"domain": "strict"}), "custom_delivery_disabled"),
        (json!({"vdpDeliveryMethod": "SMS"}), "custom_delivery_needs_default"),
    ] {
        let saved = app.put_user(user).await;
        let login =
            login_request(json!({"domain": saved["domain"], "passKey": "votpCustomDelivery"}));
        let command = json!({"type": "generateVotp", "serialNumber": saved["serialNumber"], "deliveryMethod": "Response"});
        assert_eq!(count(&app.call_all([login, command]).await, refusal), 2);
    }
    app.finish().await;
}
