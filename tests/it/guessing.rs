//! Who gets in: races, counting, strangers and lockout.

use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn of_fifty_right_guesses_at_once_one_is_accepted() {
    let mut app = TestApp::with_ada("").await;
    app.add_worker(&[]).await;
    let login = app.log_in(json!({})).await;
    let results = app.call_all((0..50).map(|_| validation(&login, &login.code))).await;
    assert_eq!((count(&results, "accepted"), count(&results, "no_live_code")), (1, 49));
    app.finish().await;
}

#[tokio::test]
async fn of_fifty_wrong_guesses_at_once_five_are_compared() {
    let mut app = TestApp::with_ada("").await;
    app.add_worker(&[]).await;
    let login = app.log_in(json!({})).await;
    let results =
        app.call_all((0..50).map(|nth| validation(&login, &wrong(&login.code, nth)))).await;
    assert_eq!((count(&results, "wrong_code"), count(&results, "no_live_code")), (5, 45));
    assert_eq!(app.guess(&login, &login.code).await, "no_live_code");
    assert_eq!(app.ended(&login.id).await["sessionStatus"], "failed");
    app.finish().await;
}

#[tokio::test]
async fn the_fifth_guess_may_be_right_and_a_resend_buys_no_sixth() {
    let app = TestApp::with_ada("policy.resend_after = '0s'").await;
    for fifth_is_right in [true, false] {
        let login = app.log_in(json!({})).await;
        for nth in 0..4 {
            let result = app.call(validation(&login, &wrong(&login.code, nth))).await;
            assert_eq!(
                (outcome(&result), &result["attemptsLeft"]),
                ("wrong_code", &json!(4 - nth))
            );
        }
        assert_eq!(outcome(&app.call(about("resend", &login)).await), "pending");
        if fifth_is_right {
            assert_eq!(app.guess(&login, &login.code).await, "accepted");
        } else {
            assert_eq!(app.guess(&login, &wrong(&login.code, 4)).await, "wrong_code");
            assert_eq!(app.guess(&login, &login.code).await, "no_live_code");
        }
    }
    assert_eq!(app.run(&["users", "show", "ada", "--json"]).await.json()["failures"], 5);
    app.finish().await;
}

#[tokio::test]
async fn a_strangers_login_neither_voids_nor_takes_the_users_code() {
    let app = TestApp::with_ada("policy.code_length = 10").await;
    let (own, strangers) = (app.log_in(json!({})).await, app.log_in(json!({})).await);
    assert_eq!(app.guess(&strangers, &own.code).await, "wrong_code");
    for nth in 0..4 {
        assert_eq!(app.guess(&strangers, &wrong(&strangers.code, nth)).await, "wrong_code");
    }
    assert_eq!(app.guess(&own, &own.code).await, "accepted");
    assert_eq!(app.result(&strangers.id).await["sessionStatus"], "failed");
    app.finish().await;
}

#[tokio::test]
async fn a_code_is_for_its_own_user_domain_and_session() {
    let app = TestApp::with_ada("").await;
    app.put_user(json!({"userID": "eve"})).await;
    app.put_user(json!({"domain": "other"})).await;
    let login = app.log_in(json!({"sessionID": "mine"})).await;
    for other in [
        json!({"userID": "eve"}),
        json!({"domain": "other"}),
        json!({"sessionID": "theirs"}),
        json!({"loginRequestID": null}),
        json!({"loginRequestID": null, "sessionID": "theirs"}),
    ] {
        assert_eq!(
            outcome(&app.call(with(validation(&login, &login.code), other)).await),
            "no_live_code"
        );
    }
    let by_session =
        with(validation(&login, &login.code), json!({"loginRequestID": null, "sessionID": "mine"}));
    assert_eq!(outcome(&app.call(by_session).await), "accepted");
    let ended = app.result(&login.id).await;
    assert_eq!((outcome(&ended), &ended["attemptsLeft"]), ("accepted", &json!(5)));
    app.finish().await;
}

#[tokio::test]
async fn a_validation_that_names_no_login_accepts_none_of_them() {
    let app = TestApp::with_ada("policy.code_length = 10").await;
    let (first, second) = (app.log_in(json!({})).await, app.log_in(json!({})).await);
    let unnamed = |otp: &str| json!({"type": "validate", "userID": "ada", "sessionID": "unknown", "otp": otp});
    assert_eq!(outcome(&app.call(unnamed(&wrong(&first.code, 0))).await), "wrong_code");
    assert_eq!(app.run(&["users", "show", "ada", "--json"]).await.json()["failures"], 2);
    assert_eq!(outcome(&app.call(unnamed(&first.code)).await), "accepted");
    for login in [first, second] {
        let ended = app.result(&login.id).await;
        assert_eq!((outcome(&ended), &ended["attemptsLeft"]), ("refused", &json!(4)));
    }
    app.finish().await;
}

#[tokio::test]
async fn a_code_is_read_as_typed_and_what_is_no_code_costs_no_guess() {
    let app = TestApp::with_ada("").await;
    let arabic = |code: &str| {
        code.chars()
            .map(|digit| char::from_u32(0x660 + digit.to_digit(10).unwrap()).unwrap())
            .collect()
    };
    let spellings: [&dyn Fn(&str) -> String; 4] = [
        &|code| format!(" {code}\n"),
        &|code| format!("{} {}", code.split_at(3).0, code.split_at(3).1),
        &|code| format!("{}-{}", code.split_at(3).0, code.split_at(3).1),
        &arabic,
    ];
    for spell in spellings {
        let login = app.log_in(json!({})).await;
        assert_eq!(app.guess(&login, &spell(&login.code)).await, "accepted");
    }
    let login = app.log_in(json!({})).await;
    for (otp, cause) in [
        (json!("12345"), "5 digits"),
        (json!(12345), "string"),
        (json!("1234567"), "the code has 6"),
    ] {
        let result = app.call(with(validation(&login, ""), json!({"otp": otp}))).await;
        assert_eq!(outcome(&result), "invalid_request");
        assert!(text(&result["error"]["message"]).contains(cause), "{result}");
    }
    assert_eq!(app.result(&login.id).await["attemptsLeft"], 5);
    app.finish().await;
}

#[tokio::test]
async fn a_lock_spans_codes_and_answers_right_and_wrong_alike() {
    let app = TestApp::with_ada("policy = { lock_after = 3, lock_for = '1h' }").await;
    let first = app.log_in(json!({})).await;
    for nth in 0..2 {
        assert_eq!(app.guess(&first, &wrong(&first.code, nth)).await, "wrong_code");
    }
    let second = app.log_in(json!({})).await;
    assert_eq!(app.guess(&second, &wrong(&second.code, 0)).await, "wrong_code");
    for request in [
        validation(&second, &second.code),
        validation(&second, &wrong(&second.code, 1)),
        login_request(json!({})),
    ] {
        let result = app.call(request).await;
        assert_eq!(outcome(&result), "user_locked");
        assert!((3000..=3600).contains(&result["error"]["retryAfter"].as_u64().unwrap()));
        assert!(result.get("attemptsLeft").is_none());
    }
    assert_eq!(outcome(&app.call(json!({"type": "unlockUser", "userID": "ada"})).await), "done");
    assert_eq!(app.guess(&second, &second.code).await, "accepted");
    app.finish().await;
}
