//! The optional features, and the helpers for tests.

mod files;
mod mocking;
mod passwords;
pub mod schedule_rules;
pub mod schedule_tokens;
mod schedule_year;
mod testing_helpers;
