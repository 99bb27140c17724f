//! The connection to Redis.
//!
//! One pooled connection is shared by every task, which pipelines their commands. Checking one out
//! per command would add the pool's PING, a round trip each time.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use deadpool_redis::redis::aio::MultiplexedConnection;
use deadpool_redis::redis::io::tcp::TcpSettings;
use deadpool_redis::redis::{
    AsyncConnectionConfig, Cmd, ErrorKind, FromRedisValue, IntoConnectionInfo, Pipeline,
    ProtocolVersion, PushInfo, RedisError, RedisResult, ScriptInvocation, ServerErrorKind,
};
use deadpool_redis::{Connection, Manager, Pool};
use serde::Deserialize;

use super::{StoreError, is_wrong_type};
use crate::domain::setting::Secret;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(3);
/// Callers that queued behind a failed connect share its error instead of each trying in turn.
const FAILURE_MEMORY: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RedisSettings {
    pub url: Secret,
}

impl Default for RedisSettings {
    fn default() -> Self {
        RedisSettings::at("redis://127.0.0.1:6379")
    }
}

impl RedisSettings {
    pub fn at(url: &str) -> RedisSettings {
        RedisSettings { url: url.to_owned().into() }
    }
}

pub type Pushes = Arc<dyn Fn(PushInfo) + Send + Sync>;

pub struct Link {
    pool: Pool,
    address: String,
    shared: Mutex<Option<Arc<MultiplexedConnection>>>,
    connecting: tokio::sync::Mutex<Option<(Instant, String)>>,
}

impl Link {
    /// With `pushes`, the link speaks RESP3 and passes on what its subscriptions bring.
    pub fn new(settings: &RedisSettings, pushes: Option<Pushes>) -> Result<Link, String> {
        let bad_url =
            "redis.url is not a URL such as redis://127.0.0.1:6379 or rediss://user:password@host";
        let info = settings.url.expose().into_connection_info().map_err(|_| bad_url)?;
        let address = info.addr().to_string();
        let mut info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let mut timeouts = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(RESPONSE_TIMEOUT));
        if let Some(pushes) = pushes {
            let resp3 = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
            info = info.set_redis_settings(resp3);
            timeouts = timeouts.set_push_sender(move |push| {
                pushes(push);
                Ok::<(), ()>(())
            });
        }
        let manager = Manager::new_with_config(info, timeouts).map_err(|_| bad_url)?;
        let pool = Pool::builder(manager).build().map_err(|error| error.to_string())?;
        Ok(Link {
            pool,
            address,
            shared: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
        })
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        let shared = self.connection().await?;
        self.checked(&shared, command.query_async(&mut (*shared).clone()).await)
    }

    pub async fn invoke<T: FromRedisValue>(
        &self,
        script: &ScriptInvocation<'_>,
    ) -> Result<T, StoreError> {
        let shared = self.connection().await?;
        self.checked(&shared, script.invoke_async(&mut (*shared).clone()).await)
    }

    pub async fn on_each_primary(&self, command: &Cmd) -> Result<Vec<String>, StoreError> {
        Ok(vec![self.query(command).await?])
    }

    /// Runs independent commands in one round trip, and returns their answers in order.
    pub async fn each<T: FromRedisValue>(&self, commands: Vec<Cmd>) -> Result<Vec<T>, StoreError> {
        let mut pipeline = Pipeline::new();
        for command in commands {
            pipeline.add_command(command);
        }
        if pipeline.is_empty() {
            return Ok(Vec::new());
        }
        let shared = self.connection().await?;
        self.checked(&shared, pipeline.query_async(&mut (*shared).clone()).await)
    }

    fn slot(&self) -> std::sync::MutexGuard<'_, Option<Arc<MultiplexedConnection>>> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn connection(&self) -> Result<Arc<MultiplexedConnection>, StoreError> {
        if let Some(shared) = self.slot().clone() {
            return Ok(shared);
        }
        let mut last_failure = self.connecting.lock().await;
        if let Some(shared) = self.slot().clone() {
            return Ok(shared);
        }
        if let Some((_, cause)) =
            last_failure.as_ref().filter(|(at, _)| at.elapsed() < FAILURE_MEMORY)
        {
            return Err(self.unavailable(cause.clone()));
        }
        match self.pool.get().await {
            Ok(connection) => {
                tracing::info!(address = self.address, "connected to Redis");
                Ok(self.slot().insert(Arc::new(Connection::take(connection))).clone())
            }
            Err(error) => {
                let cause = match error {
                    deadpool_redis::PoolError::Backend(error) => error.to_string(),
                    other => other.to_string(),
                };
                *last_failure = Some((Instant::now(), cause.clone()));
                Err(self.unavailable(cause))
            }
        }
    }

    fn checked<T>(
        &self,
        used: &Arc<MultiplexedConnection>,
        answer: RedisResult<T>,
    ) -> Result<T, StoreError> {
        answer.map_err(|error| {
            if is_wrong_type(&error) {
                return StoreError::Unreadable("a key holds the wrong kind of value".to_owned());
            }
            if needs_new_connection(&error) {
                self.slot().take_if(|shared| Arc::ptr_eq(shared, used));
            }
            self.unavailable(error.to_string())
        })
    }

    fn unavailable(&self, cause: String) -> StoreError {
        StoreError::Unavailable { address: self.address.clone(), cause }
    }
}

/// READONLY means that the primary was demoted, and the address may lead to the new one by now.
fn needs_new_connection(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || error.kind() == ErrorKind::Server(ServerErrorKind::ReadOnly)
}
