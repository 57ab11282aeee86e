//! Reading, writing and searching through SeaORM.

mod decrypted_json;
mod failing_closed;
mod lower_case;
mod partial_models;
mod projections;
pub mod reading;
pub mod searching;
mod statement_errors;
mod through_adoption;
pub mod unique_values;
mod writing;
