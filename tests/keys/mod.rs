//! Loading keys, and keeping them apart.

mod key_scopes;
pub mod key_spellings;
mod sealing;
