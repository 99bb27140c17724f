//! Getting a code to a person: the wording, the routes and the providers.

pub mod providers;
pub mod routes;
pub mod templates;
