//! Private RabbitMQ and Redis servers on loopback, which die with the process that started them.
//!
//! The tests and benchmarks compile this folder in too, so it uses nothing else from the crate.

pub mod process;
pub mod rabbitmq;
pub mod redis;
