//! The service's tables. The README says how `generated` is made.

mod generated;

pub use generated::*;
pub use generated::{oauth_tokens as oauth_token, users as user};
