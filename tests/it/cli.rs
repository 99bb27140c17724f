//! The commands, their output and their exit statuses.

use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_login_can_be_done_with_the_commands_alone() {
    let app = TestApp::start("policy.lock_after = 1").await;
    let added =
        app.run(&["users", "add", "ada", "--phone", "+44 7400 123456", "--email", EMAIL]).await;
    assert_eq!(
        (added.status, added.stdout.as_str()),
        (0, "Saved ada in master, with authenticator VDP0000001.\n")
    );
    let login = app.run(&["login", "ada", "--json"]).await.json();
    assert_eq!(login["delivery"]["status"], "sent");
    let id = text(&login["requestID"]);
    let code = app.gateway.code_for(id).await;

    let refused = app.run(&["validate", "ada", &wrong(&code, 0), "--login", id]).await;
    assert!(
        refused.status == 1 && refused.stdout.contains("wrong_code: The code is not correct."),
        "{refused:?}"
    );
    assert!(app.run(&["users", "list"]).await.stdout.contains("locked until"));
    assert_eq!(app.run(&["users", "unlock", "ada"]).await.status, 0);
    let (first, second) = code.split_at(3);
    assert_eq!(app.run(&["validate", "ada", first, second, "--login", id]).await.status, 0);

    let shown = app.run(&["result", id]).await.stdout;
    assert!(
        shown.starts_with("status         accepted\n")
            && shown.contains("sent by SMS through main"),
        "{shown}"
    );
    assert_eq!(app.run(&["result", id, "--json"]).await.json(), app.result(id).await);
    assert_eq!(app.run(&["result", "never-sent"]).await.status, 1);
    assert_eq!(app.run(&["check"]).await.status, 0);
    assert_eq!(app.run(&["users", "remove", "ada"]).await.status, 0);
    assert_eq!(app.run(&["users", "show", "ada"]).await.status, 1);
    assert_eq!(app.run(&["users", "list", "--json"]).await.stdout, "");
    app.finish().await;
}

#[tokio::test]
async fn users_are_listed_in_order_across_pages_and_by_domain() {
    let app = TestApp::start("").await;
    let name = |nth: usize| (format!("domain{}", nth % 2), format!("user{nth:04}"));
    app.put_users((0..4000).map(name).map(|(domain, id)| json!({"userID": id, "domain": domain})))
        .await;
    let listed = async |arguments: &[&str]| -> Vec<(String, String)> {
        let users = app.run(&[&["users", "list", "--json"], arguments].concat()).await.lines();
        users
            .iter()
            .map(|user| (text(&user["domain"]).to_owned(), text(&user["userID"]).to_owned()))
            .collect()
    };
    let mut expected: Vec<_> = (0..4000).map(name).collect();
    expected.sort();
    assert!(listed(&[]).await == expected);
    assert!(listed(&["--domain", "DOMAIN1"]).await == expected[2000..]);
    app.finish().await;
}

#[tokio::test]
async fn a_failure_has_its_own_status_and_says_what_to_do() {
    let mut app = TestApp::prepare("").await;
    let no_worker = app.run(&["login", "ada"]).await;
    assert!(no_worker.status == 3 && no_worker.stderr.contains("votp serve"), "{no_worker:?}");
    assert_eq!(app.run(&["login", "ada", "--method", "fax"]).await.status, 2);
    assert_eq!(app.run(&["result", "short"]).await.status, 2);

    app.configure(&format!("amqp.url = 'amqp://user:hunter2@127.0.0.1:{}'", free_port()));
    for command in [&["login", "ada", "--json"][..], &["check"]] {
        let unreachable = app.run(command).await;
        assert!(
            unreachable.status == 3 && unreachable.stdout.contains("RabbitMQ at 127.0.0.1"),
            "{unreachable:?}"
        );
        assert!(!format!("{unreachable:?}").contains("hunter2"));
    }
    app.configure("keys = []");
    let no_key = app.run(&["serve"]).await;
    assert!(no_key.status == 2 && no_key.stderr.contains("votp keygen"), "{no_key:?}");
}
