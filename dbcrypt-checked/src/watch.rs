//! The same checks for a `DatabaseConnection`, just after each statement has run.

use dbcrypt_core::database::is_own_statement;
use dbcrypt_core::protection;
use sea_orm::{DatabaseConnection, Statement};

use crate::reading::{self, Layouts, Stop};
use crate::refusal::Refusal;

/// Fails the test at each statement that a [`checked`](crate::checked) connection would refuse. It is
/// for code that has to keep the type `DatabaseConnection`.
///
/// Call it before the connection is cloned. It takes the place of any metric callback. SeaORM does not
/// show it the statements of `execute_unprepared`.
///
/// # Panics
///
/// In the task that has run such a statement. The message holds no value.
#[expect(clippy::panic, reason = "this is an assertion")]
pub fn watch(db: &mut DatabaseConnection) {
    db.set_metric_callback(|info| {
        // A stream reports when it is dropped, which may be during another panic.
        let is_exempt =
            info.failed || is_own_statement(&info.statement.sql) || std::thread::panicking();
        if !is_exempt && let Err(refusal) = check(info.statement) {
            panic!("{refusal}");
        }
    });
}

/// It cannot ask the database, so it knows the tables as `init` last saw them.
pub(crate) fn check(statement: &Statement) -> Result<(), Refusal> {
    let parameters = statement.values.as_ref().map_or(&[][..], |values| &values.0);
    protection::with(|in_force| {
        let (columns, mut layouts) = (in_force.columns(), Layouts::new());
        loop {
            match reading::read(statement.db_backend, &statement.sql, &columns, &layouts) {
                Ok(demands) => {
                    return demands
                        .iter()
                        .try_for_each(|demand| demand.check(in_force, parameters));
                }
                Err(Stop::Refused(refusal)) => return Err(refusal),
                Err(Stop::Needs(table)) => {
                    let layout = in_force.layout(&table);
                    layouts.insert(table, layout);
                }
            }
        }
    })
}
