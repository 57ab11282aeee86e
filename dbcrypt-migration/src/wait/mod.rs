//! Waiting for whoever else uses the database: instances, other operations, transactions and replicas.
//! And for the disk.

pub mod disk;
pub mod instances;
pub mod replicas;
pub mod rivals;
pub mod writers;
