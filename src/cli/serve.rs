//! `votp serve`

use clap::ValueEnum;

use super::context::stop_signal;
use super::{Context, Failure};
use crate::app::App;
use crate::logging::{self, Format};
use crate::worker::Role;

#[derive(clap::Args)]
pub struct Arguments {
    /// The parts of the work that this process does [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    roles: Vec<Role>,
}

pub async fn run(arguments: Arguments, context: &Context) -> Result<(), Failure> {
    let stop = stop_signal()?;
    let mut config = context.config()?;
    if context.output.json {
        config.log.format = Format::Json;
    }
    let app = App::new(&config).map_err(Failure::Usage)?;
    logging::start(config.log);
    for role in arguments.roles.iter().filter(|&&role| !app.can_fill(role)) {
        tracing::warn!(
            ?role,
            "nothing is configured for this role, so it is left to other workers"
        );
    }
    let roles = if arguments.roles.is_empty() { Role::value_variants() } else { &arguments.roles };
    let roles: Vec<Role> = roles.iter().copied().filter(|&role| app.can_fill(role)).collect();
    if roles.is_empty() {
        return Err(Failure::Usage(
            "none of the --roles has a provider: name one under [routes]".to_owned(),
        ));
    }
    app.start(&roles);
    let announce = async {
        app.ready().await;
        tracing::info!(
            namespace = config.namespace,
            ?roles,
            version = env!("CARGO_PKG_VERSION"),
            "ready"
        );
        std::future::pending().await
    };
    tokio::select! {
        () = stop => {}
        () = announce => {}
    }
    tracing::info!("stopping");
    app.stop().await;
    tracing::info!("stopped");
    Ok(())
}
