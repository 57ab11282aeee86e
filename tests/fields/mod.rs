//! What a field can be, and how it is stored.

pub mod binding;
pub mod binding_columns;
mod changing_owners;
mod column_definitions;
mod compile_errors;
pub mod entity_attributes;
pub mod field_types;
mod native_types;
mod padding;
mod redaction;
mod value_sizes;
