//! Getting a code to a person: the wording, the routes and the providers.

pub mod breaker;
pub mod gateway;
pub mod providers;
pub mod routes;
pub mod segments;
pub mod templates;
