//! Every metric, as `docs/monitoring.md` lists them. No label holds a value, a row's key or an owner.

mod series;

use std::fmt::Display;

use series::Series;

use crate::{Cause, ColumnName, StatementError};

pub const ARE_ON: bool = cfg!(feature = "metrics");

/// The counters that every read and write of one column passes.
pub(crate) struct ColumnCounters {
    reads: Series,
    old_key_reads: Series,
    writes: Series,
}

impl ColumnCounters {
    pub fn new(column: &ColumnName) -> Self {
        let series = |name| Series::new(name, &[("column", column)]);
        Self {
            reads: series("dbcrypt_reads_total"),
            old_key_reads: series("dbcrypt_old_key_reads_total"),
            writes: series("dbcrypt_writes_total"),
        }
    }

    pub fn count_read(&self, is_under_old_key: bool) {
        self.reads.count();
        if is_under_old_key {
            self.old_key_reads.count();
        }
    }

    pub fn count_write(&self) {
        self.writes.count();
    }
}

pub(crate) fn count_read_failure(column: &ColumnName, cause: Cause) {
    count_failure("dbcrypt_read_failures_total", column, &format!("{cause:?}"));
}

pub fn count_statement_failure(column: &dyn Display, cause: StatementError) {
    count_failure("dbcrypt_statement_failures_total", column, cause.variant());
}

/// The cause is the name of its variant, without any field.
fn count_failure(name: &'static str, column: &dyn Display, variant: &str) {
    let cause = variant.split('(').next().unwrap_or_default();
    Series::new(name, &[("column", column), ("cause", &cause)]).count();
}

/// `name` is the one that `Init::name` has given, or is empty.
pub(crate) fn set_instance(name: &str, key_age_seconds: Option<f64>, holds_lease: bool) {
    let series = |metric| Series::new(metric, &[("name", &name)]);
    if let Some(seconds) = key_age_seconds {
        series("dbcrypt_key_age_seconds").set(seconds);
    }
    series("dbcrypt_lease_held").set(u8::from(holds_lease).into());
}

pub(crate) fn count_lease_failure(name: &str) {
    Series::new("dbcrypt_lease_failures_total", &[("name", &name)]).count();
}

pub fn set_progress(operation: &str, phase: &dyn Display, table: &str, (done, total): (u64, u64)) {
    let labels: [(_, &dyn Display); 3] =
        [("operation", &operation), ("phase", phase), ("table", &table)];
    Series::new("dbcrypt_operation_rows_done", &labels).set(done as f64);
    Series::new("dbcrypt_operation_rows", &labels).set(total as f64);
}

pub fn count_operation(operation: &str, outcome: &str) {
    Series::new("dbcrypt_operations_total", &[("operation", &operation), ("outcome", &outcome)])
        .count();
}
