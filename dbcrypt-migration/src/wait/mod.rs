//! Waiting for whoever else uses the database: instances, transactions and replicas.

pub mod instances;
pub mod replicas;
pub mod writers;
