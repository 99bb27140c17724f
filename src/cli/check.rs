//! `votp check`

use serde_json::json;

use super::{Context, Failure};
use crate::app::App;

#[derive(clap::Args)]
pub struct Arguments {
    /// Check the configuration alone, and connect to nothing
    #[arg(long)]
    offline: bool,
}

pub async fn run(arguments: Arguments, context: &Context) -> Result<(), Failure> {
    let app = App::new(&context.client_config()?).map_err(Failure::Usage)?;
    let service = app.service();
    let mut findings = vec![("configuration", None)];
    if !arguments.offline {
        let (broker, store) = tokio::join!(service.publisher.connect(), service.store.ping());
        service.publisher.close().await;
        findings.push(("RabbitMQ", broker.err().map(|error| error.to_string())));
        findings.push(("Redis", store.err().map(|error| error.to_string())));
    }
    for (subject, problem) in &findings {
        let data = json!({"check": subject, "ok": problem.is_none(), "problem": problem});
        context
            .output
            .item(&data, || format!("{subject:<15}{}", problem.as_deref().unwrap_or("ok")));
    }
    if findings.iter().any(|(_, problem)| problem.is_some()) {
        return Err(Failure::Unreachable(
            "a service is unreachable: see amqp.url and redis.url".to_owned(),
        ));
    }
    Ok(())
}
