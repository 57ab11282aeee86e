//! What the releases have promised.

mod python_reader;
mod released_data;
mod released_items;
