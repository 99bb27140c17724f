//! A login from request to result.

use std::time::{Duration, SystemTime};

use lapin::BasicProperties;
use serde_json::json;
use votp::Timestamp;

use crate::harness::*;

#[tokio::test]
async fn a_code_sent_by_sms_logs_the_user_in_once() {
    let app = TestApp::start("").await;
    let serial = app.put_user(json!({})).await["serialNumber"].clone();
    assert_eq!(serial, "VDP0000001");
    let login = app.log_in(json!({"sessionID": "9f3a", "userID": "Ada"})).await;

    let pending = app.result(&login.id).await;
    assert_eq!(
        pending["delivery"],
        json!({"method": "SMS", "status": "sent", "to": "+44*******456", "provider": "main"})
    );
    assert_eq!((&pending["revision"], &pending["attemptsLeft"]), (&json!(2), &json!(5)));
    assert_eq!(
        [&pending["userID"], &pending["domain"], &pending["sessionID"]],
        ["Ada", "master", "9f3a"]
    );
    assert_eq!(app.gateway.received()[0].to, PHONE);

    let accepted = app.call(validation(&login, &login.code)).await;
    assert_eq!(outcome(&accepted), "accepted");
    assert_eq!(
        (&accepted["serialNumber"], text(&accepted["loginRequestID"])),
        (&serial, login.id.as_str())
    );
    let ended = app.peek(&login.id).unwrap();
    assert_eq!(outcome(&ended), "accepted");
    let events: Vec<&str> =
        ended["timeline"].as_array().unwrap().iter().map(|step| text(&step["event"])).collect();
    assert_eq!(events, ["requested", "sent", "accepted"]);
    assert_eq!(app.guess(&login, &login.code).await, "no_live_code");
    app.finish().await;
}

#[tokio::test]
async fn each_revision_is_announced_and_the_first_is_the_reply() {
    let app = TestApp::with_ada("").await;
    let (id, replies) = (new_id(), app.amqp.reply_queue().await);
    let mut connection = app.redis_connection();
    let mut notices = connection.as_pubsub();
    notices.subscribe(format!("{}:result:{id}", app.namespace)).unwrap();

    let properties = BasicProperties::default()
        .with_message_id(id.as_str().into())
        .with_reply_to(replies.as_str().into())
        .with_correlation_id("c-1".into());
    app.publish("requests", r#"{"userID":"ada","passKey":"votp"}"#, properties).await;

    let reply = app.amqp.take(&replies).await;
    assert_eq!(reply.properties.correlation_id().as_ref().unwrap().as_str(), "c-1");
    let first = schemas::checked("result", serde_json::from_slice(&reply.data).unwrap());
    assert_eq!(
        (text(&first["requestID"]), outcome(&first), &first["revision"]),
        (id.as_str(), "pending", &json!(1))
    );
    app.delivery_is(&id, "sent").await;
    let revisions =
        [(); 2].map(|()| notices.get_message().unwrap().get_payload::<String>().unwrap());
    assert_eq!(revisions, ["1", "2"]);
    app.finish().await;
}

#[tokio::test]
async fn a_plain_poller_sees_the_login_time_out_and_then_its_result_go() {
    let app = TestApp::with_ada("result_ttl = '3s'\npolicy.validity = '3s'").await;
    let login = app.log_in(json!({})).await;
    let ended = app.ended(&login.id).await;
    assert_eq!(outcome(&ended), "timeout");
    assert!(text(&ended["timeline"][2]["at"]) >= text(&ended["expiresAt"]));
    assert_eq!(app.guess(&login, &login.code).await, "no_live_code");
    eventually("the result to expire", async || app.peek(&login.id).is_none().then_some(())).await;
    let timers = format!("{}:timers:*", app.namespace);
    eventually("the timer to go", async || {
        app.redis::<Vec<String>>(&["KEYS", &timers]).is_empty().then_some(())
    })
    .await;

    // The id is free again, and nothing of its first use shows through.
    assert_eq!(outcome(&app.call(login_request(json!({"requestID": login.id}))).await), "pending");
    app.gateway.at_least(2).await;
    app.finish().await;
}

#[tokio::test]
async fn the_same_request_acts_once_and_its_id_is_not_for_others() {
    let mut app = TestApp::with_ada("").await;
    app.add_worker(&[]).await;
    let request = login_request(json!({}));
    let id = text(&request["requestID"]).to_owned();
    assert_eq!(count(&app.call_all(vec![request.clone(); 20]).await, "pending"), 20);
    let login = Login { code: app.gateway.code_for(&id).await, id };

    let guess = validation(&login, &wrong(&login.code, 0));
    app.call_all(vec![guess.clone(); 10]).await;
    let replies = app.amqp.reply_queue().await;
    let properties = BasicProperties::default().with_reply_to(replies.as_str().into());
    for other in [
        with(guess.clone(), json!({"otp": login.code})),
        with(guess.clone(), json!({"userID": "eve"})),
    ] {
        app.publish("requests", other.to_string(), properties.clone()).await;
        assert_eq!(outcome(&app.amqp.take_json(&replies).await), "request_id_reused");
        assert_eq!(outcome(&app.dead_letter().await), "request_id_reused");
    }
    assert_eq!(outcome(&app.result(text(&guess["requestID"])).await), "wrong_code");

    // Other spacing, nulls and unknown fields do not make it another request.
    app.publish(
        "requests",
        format!("{:#}", with(request, json!({"locale": null, "x": 1}))),
        properties,
    )
    .await;
    assert_eq!(outcome(&app.amqp.take_json(&replies).await), "pending");
    app.drained().await;
    assert_eq!(app.result(&login.id).await["attemptsLeft"], 4);
    assert_eq!(app.gateway.received().len(), 1);
    app.finish().await;
}

#[tokio::test]
async fn a_request_picked_up_too_late_sends_nothing() {
    let app = TestApp::with_ada("").await;
    let past = SystemTime::now() - Duration::from_secs(302);
    let late = app.call(login_request(json!({"notAfter": Timestamp::from(past)}))).await;
    assert_eq!(outcome(&late), "request_expired");

    let stamped = BasicProperties::default()
        .with_timestamp(past.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs());
    for (lane, request, expected) in [
        ("requests", login_request(json!({})), "request_expired"),
        ("admin", json!({"type": "unlockUser", "requestID": new_id(), "userID": "ada"}), "done"),
        ("requests", login_request(json!({"notAfter": "2999-01-01T00:00:00+02:00"})), "pending"),
    ] {
        app.publish(lane, request.to_string(), stamped.clone()).await;
        assert_eq!(outcome(&app.result(text(&request["requestID"])).await), expected);
    }
    assert_eq!(app.gateway.at_least(1).await.len(), 1);
    app.finish().await;
}

#[tokio::test]
async fn a_cancelled_login_takes_no_code() {
    let app = TestApp::with_ada("").await;
    app.put_user(json!({"userID": "eve"})).await;
    let login = app.log_in(json!({})).await;
    assert_eq!(
        outcome(&app.call(with(about("cancel", &login), json!({"userID": "eve"}))).await),
        "no_live_code"
    );
    assert_eq!(outcome(&app.call(about("cancel", &login)).await), "refused");
    assert_eq!(outcome(&app.result(&login.id).await), "refused");
    assert_eq!(app.guess(&login, &login.code).await, "no_live_code");
    assert_eq!(outcome(&app.call(about("cancel", &login)).await), "no_live_code");
    app.finish().await;
}

#[tokio::test]
async fn the_method_is_the_requests_then_the_users_then_the_policys() {
    let app =
        TestApp::with_ada("domains.'sms.example' = { allowed_methods = ['sms'], code_length = 8 }")
            .await;
    let method = async |more| app.call(login_request(more)).await["delivery"]["method"].clone();
    assert_eq!(method(json!({})).await, "SMS");
    app.put_user(json!({"vdpDeliveryMethod": "email"})).await;
    assert_eq!(method(json!({"deliveryMethod": "default"})).await, "Email");
    assert_eq!(method(json!({"deliveryMethod": "sms"})).await, "SMS");
    assert_eq!(
        outcome(&app.call(login_request(json!({"deliveryMethod": "Voice"}))).await),
        "method_unavailable"
    );

    app.put_user(json!({"domain": "SMS.example"})).await;
    let by_mail = login_request(json!({"domain": "sms.example", "deliveryMethod": "Email"}));
    assert_eq!(outcome(&app.call(by_mail).await), "method_unavailable");
    assert_eq!(app.log_in(json!({"domain": "sms.example"})).await.code.len(), 8);
    app.finish().await;
}

#[tokio::test]
async fn a_message_past_its_amqp_expiration_is_answered_and_not_acted_on() {
    let mut app = TestApp::with_ada("").await;
    app.stop_workers().await;
    let request = login_request(json!({}));
    app.publish(
        "requests",
        request.to_string(),
        BasicProperties::default().with_expiration("1".into()),
    )
    .await;
    eventually("it to expire", async || {
        (app.amqp.waiting(&app.queue("abandoned")).await == 1).then_some(())
    })
    .await;
    app.add_worker(&[]).await;
    assert_eq!(outcome(&app.result(text(&request["requestID"])).await), "request_expired");
    app.finish().await;
}
