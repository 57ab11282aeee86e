//! All that leans on how SeaORM works inside.

pub(crate) mod drivers;
mod overrides;
