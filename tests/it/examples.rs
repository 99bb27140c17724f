//! The example backends, against the real worker.

use crate::harness::servers::process::Process;
use crate::harness::*;

#[tokio::test]
async fn each_example_logs_a_user_in_after_a_wrong_guess() {
    let app = TestApp::with_ada("").await;
    // Node looks for packages beside the file.
    std::os::unix::fs::symlink(
        repository("target/tools/node/node_modules"),
        app.path("node_modules"),
    )
    .unwrap();
    std::fs::copy(repository("examples/node/backend.mjs"), app.path("backend.mjs")).unwrap();
    let python = format!(
        "{:?} {:?}",
        repository("target/tools/python/bin/python"),
        repository("examples/python/backend.py")
    );
    for (nth, example) in [python.as_str(), "node backend.mjs"].into_iter().enumerate() {
        let typed = app.path(&format!("typed{nth}"));
        let mut command = Process::command("sh");
        command.args([
            "-c",
            &format!(
                "{{ until [ -s {typed:?} ]; do sleep 0.1; done; cat {typed:?}; }} | {example} ada"
            ),
        ]);
        command.current_dir(app.scratch.path()).envs([
            ("AMQP_URL", &app.amqp_url),
            ("REDIS_URL", &app.redis.url()),
            ("NAMESPACE", &app.namespace),
        ]);
        let person = async {
            let code = code_in(&app.gateway.at_least(nth + 1).await[nth].text);
            std::fs::write(&typed, format!("{}\n{code}\n", wrong(&code, 0))).unwrap();
        };
        let (run, ()) = tokio::join!(Run::guarded(&mut command), person);
        assert!(
            run.status == 0
                && run.stdout.contains("The code is not correct.")
                && run.stdout.ends_with("Logged in.\n"),
            "{run:?}"
        );
    }
    app.finish().await;
}
