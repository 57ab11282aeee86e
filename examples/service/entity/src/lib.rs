//! The service's tables.

pub mod oauth_token;
pub mod prelude;
pub mod user;
