//! What an application can learn of its own reads and writes.

mod metrics;
mod on_read;
