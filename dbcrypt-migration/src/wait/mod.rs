//! Waiting for whoever else uses the database: instances, other operations, transactions and replicas.

pub mod instances;
pub mod replicas;
pub mod rivals;
pub mod writers;
