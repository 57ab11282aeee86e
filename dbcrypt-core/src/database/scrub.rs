//! Keeps values out of errors.
//!
//! A server's message can quote a row, and a trigger can say anything under any code. So a message
//! is shown only if both its code and its wording are known to quote nothing but names.

use sea_orm::sqlx::Error as SqlxError;
use sea_orm::sqlx::error::DatabaseError;
use sea_orm::{DbBackend, DbErr, RuntimeErr};

use super::Db;
use super::failure::{code, driver_error};
use crate::escape;

/// A code, and a wording in which `*` is a name or a number, and `%` is a value to leave out.
type Wordings = &'static [(&'static str, &'static str)];

const GUARD: &str = "dbcrypt guard: * takes only values encrypted under an active key";

const POSTGRES: Wordings = &[
    ("0A000", "cached plan must not change result type"),
    ("0A000", "cannot alter type of a column used *"),
    ("22001", "value too long for type *"),
    ("23502", r#"null value in column "*" of relation "*" violates not-null constraint"#),
    ("23503", r#"* on table "*" violates foreign key constraint "*""#),
    ("23505", r#"duplicate key value violates unique constraint "*""#),
    ("23514", r#"new row for relation "*" violates check constraint "*""#),
    ("23514", r#"value for domain * violates check constraint "*""#),
    ("25006", "cannot execute * in a read-only transaction"),
    ("3F000", "no schema has been selected to create in"),
    ("40001", "could not serialize access due to *"),
    ("40P01", "deadlock detected"),
    ("42501", "permission denied for schema *"),
    ("42501", "permission denied for sequence *"),
    ("42501", "permission denied for table *"),
    ("42501", "must be owner of *"),
    ("42703", r#"record "*" has no field "*""#),
    ("42703", "column * does not exist"),
    ("42804", r#"default for column "*" cannot be cast automatically to type *"#),
    ("42P01", r#"relation "*" does not exist"#),
    ("53100", "could not * No space left on device"),
    ("54000", "index row * exceeds *"),
    ("55000", r#"cannot * table "*" because it does not have a replica identity and publishes *"#),
    ("55P03", "canceling statement due to lock timeout"),
    ("55P03", r#"could not obtain lock on *relation "*""#),
    ("57014", "canceling statement due to *"),
    ("57P01", "terminating connection due to administrator command"),
];

const MYSQL: Wordings = &[
    ("1044", "Access denied for user * to database *"),
    ("1048", "Column '*' cannot be null"),
    ("1054", "Unknown column '*' in '*'"),
    ("1062", "Duplicate entry '%' for key '*'"),
    ("1071", "Specified key was too long; max key length is *"),
    ("1114", "The table '*' is full"),
    ("1118", "Row size too large*"),
    ("1142", "* command denied to user * for table *"),
    ("1143", "* command denied to user * for column *"),
    ("1146", "Table '*' doesn't exist"),
    ("1153", "Got a packet bigger than 'max_allowed_packet' bytes"),
    ("1170", "BLOB/TEXT column '*' used in key specification without a key length"),
    ("1175", "You are using safe update mode *"),
    ("1205", "Lock wait timeout exceeded; try restarting transaction"),
    ("1213", "Deadlock found when trying to get lock; try restarting transaction"),
    ("1227", "Access denied; you need (at least one of) the * for this operation"),
    ("1265", "Data truncated for column '*' at row *"),
    ("1290", "The * server is running with the * so it cannot execute this statement"),
    ("1317", "Query execution was interrupted"),
    ("1366", "Incorrect string value: '%' for column * at row *"),
    ("1406", "Data too long for column '*' at row *"),
    ("1412", "Table definition has changed, please retry transaction"),
    ("1419", "You do not have the SUPER privilege and binary logging is enabled*"),
    ("1449", "The user specified as a definer (*) does not exist"),
    ("1451", "Cannot delete or update a parent row: a foreign key constraint fails*"),
    ("1452", "Cannot add or update a child row: a foreign key constraint fails*"),
    ("1969", "Query execution was interrupted *"),
    ("3024", "Query execution was interrupted, *"),
    ("3819", "Check constraint '*' is violated."),
    ("3988", "Conversion from collation * into * impossible for parameter"),
    ("4025", "CONSTRAINT * failed for *"),
    ("4119", "Not allowed for system-versioned *"),
];

/// SQLite gives a trigger's `RAISE` a code of its own.
const SQLITE: Wordings = &[
    ("1", "no such collation sequence: *"),
    ("1", "no such column: *"),
    ("1", "no such function: *"),
    ("1", "no such module: *"),
    ("1", "no such table: *"),
    ("1", "unknown function: *"),
    ("1", "foreign key mismatch *"),
    ("257", "no such collation sequence: *"),
    ("275", "CHECK constraint failed: *"),
    ("787", "FOREIGN KEY constraint failed"),
    ("1299", "NOT NULL constraint failed: *"),
    ("1555", "UNIQUE constraint failed: *"),
    ("1811", "FOREIGN KEY constraint failed"),
    ("2067", "UNIQUE constraint failed: *"),
    ("3091", "cannot store * value in * column *"),
];

/// SQLite's primary codes for trouble with the file, whose messages are fixed.
const SQLITE_FILE: [u32; 10] = [3, 5, 6, 7, 8, 10, 11, 13, 14, 26];

impl Db<'_> {
    /// Makes an error fit for a log, a report or the audit trail.
    pub fn scrub(self, error: DbErr) -> DbErr {
        match driver_error(&error) {
            Some(SqlxError::Database(reported)) => DbErr::Exec(RuntimeErr::Internal(escape::line(
                &describe(self.backend(), &**reported),
            ))),
            _ => error,
        }
    }
}

fn describe(backend: DbBackend, reported: &dyn DatabaseError) -> String {
    let code = code(backend, reported);
    let text = shown(backend, &code, reported.message()).unwrap_or_else(|| {
        let what = match (code.as_str(), reported.constraint()) {
            ("P0001" | "1644" | "1811", _) => "a trigger refused the change".into(),
            (_, Some(constraint)) => format!("constraint {constraint} refused the change"),
            _ => "the database or a trigger refused a statement".to_owned(),
        };
        format!("{what}; its message is left out, since it could quote a value")
    });
    format!("{text} (code {code})")
}

fn shown(backend: DbBackend, code: &str, message: &str) -> Option<String> {
    let wordings = match backend {
        DbBackend::Postgres => POSTGRES,
        DbBackend::MySql => MYSQL,
        _ if code.parse().is_ok_and(|code: u32| SQLITE_FILE.contains(&(code & 0xff))) => {
            return Some(message.into());
        }
        _ => SQLITE,
    };
    let known = wordings.iter().filter(|(known, _)| *known == code).map(|(_, wording)| *wording);
    known.chain([GUARD]).find_map(|wording| match wording.split_once('%') {
        None => fits(wording, message).then(|| message.into()),
        Some((head, tail)) => {
            let rest = message.strip_prefix(head)?;
            // The last occurrence, since the value may contain the same words.
            let rest = &rest[rest.rfind(tail.split('*').next()?)?..];
            fits(tail, rest).then(|| format!("{head}<value>{rest}"))
        }
    })
}

fn fits(wording: &str, message: &str) -> bool {
    let Some((head, tail)) = wording.split_once('*') else { return wording == message };
    message.strip_prefix(head).is_some_and(|rest| {
        (0..=rest.len()).any(|skipped| rest.get(skipped..).is_some_and(|rest| fits(tail, rest)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Oracle MySQL's wordings, from its error reference.
    #[test]
    fn a_quoted_value_is_left_out() {
        let shown = |code, message| shown(DbBackend::MySql, code, message);
        assert_eq!(
            shown("1366", r"Incorrect string value: '\xF0hunter2' for column 'pin' at row 1")
                .unwrap(),
            "Incorrect string value: '<value>' for column 'pin' at row 1"
        );
        assert_eq!(
            shown("1062", "Duplicate entry 'x' for key 'hunter2' for key 'users.email'").unwrap(),
            "Duplicate entry '<value>' for key 'users.email'"
        );
        assert_eq!(
            shown("1366", "Incorrect integer value: 'hunter2' for column 'n' at row 1"),
            None
        );
        assert_eq!(shown("3140", "Invalid JSON text: hunter2"), None);
        assert_eq!(shown("1062", "hunter2 is taken"), None);
    }
}
