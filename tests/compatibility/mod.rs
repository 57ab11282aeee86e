//! What the releases have promised.

mod released_data;
mod released_items;
