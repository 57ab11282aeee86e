//! Seeded schemas and histories, which try the operations in combination.

mod random_histories;
mod random_schemas;
