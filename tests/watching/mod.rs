//! What an application can learn of its own reads and writes.

mod on_read;
