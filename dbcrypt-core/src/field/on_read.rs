//! Tells the application of each value that it reads.

use std::fmt;
use std::sync::Arc;

use super::Field;
use super::place::Place;
use crate::ColumnName;

/// One value that was read, as `Init::on_read` is told of it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ValueRead<'a> {
    /// Where the value is.
    pub column: &'a ColumnName,
    /// Its row's primary key, as `id=7`, if the query has selected that.
    pub row: Option<&'a str>,
}

/// What `Init::on_read` was given.
#[derive(Clone)]
pub struct ReadObserver(pub Arc<dyn Fn(&ValueRead<'_>) + Send + Sync>);

impl ReadObserver {
    pub(super) fn tell(&self, field: &Field, place: Place<'_>) {
        (self.0)(&ValueRead { column: field.name(), row: field.key_at(place).as_deref() });
    }
}

impl fmt::Debug for ReadObserver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ReadObserver")
    }
}
