//! docker-compose.yml, as far as it can be checked without a Docker engine.

use serde_json::Value;

use crate::harness::servers::process::{Process, Scratch};
use crate::harness::tools::system_tool;
use crate::harness::*;

async fn services() -> Value {
    let run = Run::guarded(
        system_tool("docker-compose").arg("-f").arg(repository("docker-compose.yml")).arg("config"),
    )
    .await;
    assert_eq!(run.status, 0, "{run:?}");
    serde_norway::from_str::<Value>(&run.stdout).unwrap()["services"].take()
}

#[tokio::test]
async fn every_service_has_a_health_check_and_listens_on_loopback_only() {
    let services = services().await;
    let services = services.as_object().unwrap();
    assert_eq!(services.keys().collect::<Vec<_>>(), ["mailpit", "rabbitmq", "redis", "worker"]);
    for (name, service) in services {
        assert!(service["healthcheck"]["test"].is_array(), "{name}");
        for port in service["ports"].as_array().into_iter().flatten() {
            assert!(port.to_string().contains("127.0.0.1"), "{name}: {port}");
        }
    }
    let redis = services["redis"]["command"].to_string();
    assert!(redis.contains("appendonly") && redis.contains("noeviction"));
}

#[tokio::test]
async fn the_workers_command_makes_a_key_once_and_its_configuration_loads() {
    let (worker, volume) = (services().await["worker"].take(), Scratch::new().unwrap());
    let local =
        |value: &Value| text(value).replace("/var/lib/votp", volume.path().to_str().unwrap());
    let votp = env!("CARGO_BIN_EXE_votp");
    let script = local(&worker["command"][0])
        .replace("votp serve", "votp check --offline")
        .replace("votp ", &format!("{votp} "));
    let mut keys = Vec::new();
    for _ in 0..2 {
        let environment = worker["environment"]
            .as_object()
            .unwrap()
            .iter()
            .map(|(name, value)| (name, local(value)));
        let run =
            Run::guarded(Process::command("sh").args(["-c", &script]).envs(environment)).await;
        assert_eq!(run.status, 0, "{run:?}");
        keys.push(std::fs::read(volume.path().join("key")).unwrap());
    }
    assert_eq!(keys[0], keys[1]);
}
