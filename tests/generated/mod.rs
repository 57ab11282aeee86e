//! Seeded schemas and histories, which try the operations in combination.

mod random_duplicates;
mod random_erasures;
mod random_histories;
mod random_keyrings;
mod random_managed_keys;
mod random_pairs;
mod random_schemas;
mod random_searches;
