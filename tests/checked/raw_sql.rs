//! Hand-written SQL.

use dbcrypt::StatementError::{self, *};
use sea_orm::{DbBackend, Statement};

use super::{seeded_tables, stored};
use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13);
    wrong_statements_are_not_sent,
    right_statements_are,
    each_run_has_its_parameters_checked,
    deep_or_huge_sql_gets_an_error: sqlite,
);

const WRONG: &[(&str, StatementError)] = &[
    ("UPDATE users SET email = 'marker'", NotCiphertext),
    ("update USERS u set EMAIL = name", NotCiphertext),
    ("UPDATE users SET email = lower(email)", UsedInExpression),
    ("UPDATE users SET email = CASE WHEN id = 2 THEN 'marker' ELSE email END", NotCiphertext),
    ("UPDATE users SET name = email", Copied),
    ("SELECT 1; UPDATE users /* all */ SET phone = 5", NotCiphertext),
    ("INSERT INTO users (id, name, email) VALUES (7, 'n', 'marker')", NotCiphertext),
    ("INSERT INTO users VALUES (7, 'n', 'marker', NULL)", NotCiphertext),
    ("INSERT INTO users (id, name, email) SELECT id, 'n', email FROM notes", NotCiphertext),
    ("INSERT INTO notes SELECT id, email FROM users", Copied),
    ("CREATE TABLE copies AS SELECT * FROM users", Copied),
    ("DELETE FROM users WHERE email <> 'marker'", ComparedWithPlaintext),
    ("DELETE FROM users WHERE 'marker' <> email", ComparedWithPlaintext),
    ("DELETE FROM users WHERE (id, email) NOT IN ((1, 'marker'))", ComparedWithPlaintext),
    ("DELETE FROM users WHERE email NOT IN (SELECT email FROM notes)", Joined),
    ("DELETE FROM notes WHERE email NOT IN (SELECT email FROM users)", Joined),
    (
        "DELETE FROM notes WHERE NOT EXISTS (SELECT 1 FROM users u WHERE u.email = notes.email)",
        Joined,
    ),
    ("SELECT 1 FROM users JOIN notes USING (email)", Joined),
    ("SELECT 1 FROM users NATURAL JOIN notes", Joined),
    ("SELECT 1 FROM users a JOIN users b ON a.email = b.email", Joined),
    ("SELECT id FROM users WHERE email LIKE 'marker%'", UnsupportedOperator),
    ("SELECT id FROM users WHERE phone BETWEEN 1 AND 2", UnsupportedOperator),
    ("SELECT max(phone) FROM users", UnsupportedOperator),
    ("SELECT length(email) FROM users", UsedInExpression),
    ("SELECT id FROM users ORDER BY email", UsedInExpression),
    ("SELECT id, email FROM users ORDER BY 2", UsedInExpression),
    ("SELECT * FROM users ORDER BY 3", UsedInExpression),
    ("SELECT email AS name FROM users ORDER BY name", UsedInExpression),
    ("SELECT rank() OVER (ORDER BY email) FROM users", UsedInExpression),
    ("SELECT * FROM (SELECT email AS e FROM users) t ORDER BY e", UsedInExpression),
    (
        "WITH t (e) AS (SELECT email FROM users) SELECT 1 FROM t WHERE e = 'marker'",
        ComparedWithPlaintext,
    ),
    ("SELECT count(*) FROM users GROUP BY email", Grouped),
    ("SELECT count(DISTINCT email) FROM users", Grouped),
    ("SELECT email FROM users UNION SELECT email FROM users", Grouped),
    ("FROBNICATE users SET email = 'marker'", Unparsed),
];

const RIGHT: &[&str] = &[
    "SELECT * FROM users ORDER BY 1, name",
    "SELECT count(email), count(*) FROM users WHERE phone IS NULL AND email IS NOT NULL",
    "SELECT name AS email FROM users ORDER BY email",
    "SELECT id, email FROM users GROUP BY id, email",
    "SELECT 'email', name FROM users /* ORDER BY email */ ORDER BY name",
    "SELECT n.email FROM notes n JOIN users u ON u.id = n.id WHERE n.email LIKE 'a%' ORDER BY n.email",
    "SELECT id FROM users WHERE EXISTS (SELECT 1 FROM notes WHERE email = 'plain')",
    "SELECT email FROM users UNION ALL SELECT email FROM users",
    "WITH users AS (SELECT id, email FROM notes) SELECT * FROM users ORDER BY email",
    "UPDATE users SET phone = NULL, name = upper(name), email = email",
    "UPDATE sessions SET hint = CASE WHEN id = 1 THEN NULL ELSE hint END",
    "INSERT INTO sessions (id, user_id, token) SELECT id + 100, user_id, token FROM sessions",
    "INSERT INTO notes VALUES (1, 'plain')",
    "DELETE FROM sessions WHERE user_id IN (SELECT id FROM users WHERE phone IS NULL)",
    "CREATE INDEX by_name ON users (name)",
    "ALTER TABLE users ADD COLUMN age integer",
];

async fn wrong_statements_are_not_sent(db: TestDb) {
    seeded_tables(&db).await;
    let before = stored(&db).await;
    let own: &[_] = db.pick(
        &[("REPLACE INTO users (id, name, email) VALUES (1, 'n', 'marker')", NotCiphertext)],
        &[
            ("SELECT to_jsonb(users) FROM users", UsedInExpression),
            ("SELECT DISTINCT ON (email) id FROM public.users", Grouped),
            ("UPDATE users SET (name, email) = ('n', 'marker')", NotCiphertext),
            (
                "WITH t AS (UPDATE users SET email = 'marker' RETURNING id) SELECT * FROM t",
                NotCiphertext,
            ),
            ("DO $$ BEGIN UPDATE users SET email = 'marker'; END $$", Unparsed),
        ],
        &[
            ("INSERT INTO users SET id = 7, name = 'n', email = 'marker'", NotCiphertext),
            ("UPDATE notes n JOIN users u ON u.id = n.id SET u.email = n.email", NotCiphertext),
            ("DELETE FROM users ORDER BY email LIMIT 1", UsedInExpression),
        ],
    );
    let mut misses = Vec::new();
    for (sql, cause) in WRONG.iter().chain(own) {
        let error = db.db().execute_unprepared(sql).await.err();
        let shown = format!("{error:?}");
        if error.as_ref().and_then(StatementError::from_db_err) != Some(*cause)
            || !shown.contains("users.")
            || shown.contains("marker")
        {
            misses.push(format!("{sql}: {shown}"));
        }
    }
    assert!(misses.is_empty(), "{misses:#?}");
    assert_eq!(stored(&db).await, before);
}

async fn right_statements_are(db: TestDb) {
    seeded_tables(&db).await;
    let unparsed =
        db.pick("REINDEX users", "CLUSTER users USING users_pkey", "CHECKSUM TABLE users");
    for sql in RIGHT.iter().chain([&unparsed]) {
        db.db().execute_unprepared(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    }
    db.assert_under("users", "email", &db.key).await;
}

async fn each_run_has_its_parameters_checked(db: TestDb) {
    seeded_tables(&db).await;
    let sql = format!("UPDATE sessions SET token = {}", db.pick("?", "$1", "?"));
    let set = async |value: &str| {
        db.db()
            .execute_raw(Statement::from_sql_and_values(db.backend(), &sql, [value.into()]))
            .await
    };
    let own = db.value("SELECT token FROM sessions").await;
    for wrong in ["marker", &own[..own.len() - 8], &db.value("SELECT email FROM users").await] {
        set(&own).await.unwrap();
        assert_refused(set(wrong).await, NotCiphertext);
    }
    assert_eq!(db.value("SELECT token FROM sessions").await, own);
}

async fn deep_or_huge_sql_gets_an_error(db: TestDb) {
    seeded_tables(&db).await;
    let start = "SELECT id FROM users WHERE";
    let doubling = |columns: &str| {
        let levels =
            (0..40).map(|level| format!(", q{} AS (SELECT {columns} FROM q{level})", level + 1));
        format!("WITH q0 AS (SELECT id FROM users){} SELECT 1", levels.collect::<String>())
    };
    for sql in [
        doubling("*, *"),
        doubling("coalesce(id, id) AS id"),
        format!(
            "{start} {}id{}",
            "CASE ".repeat(40),
            " WHEN 1 THEN 1 WHEN 2 THEN 2 END".repeat(40)
        ),
        format!(
            "{}{start} id{}",
            "WITH RECURSIVE q AS ((".repeat(25),
            ") UNION ALL SELECT 1) SELECT 1".repeat(25)
        ),
        format!("{start} {}id{}", "(".repeat(100_000), ")".repeat(100_000)),
        format!("{start} id{}", " IS NULL".repeat(30_000)),
        format!("{start} id{}", " + id".repeat(200_000)),
        format!("{start} name = '{}'", "x".repeat(17 << 20)),
    ] {
        assert_refused(
            db.db().query_all_raw(Statement::from_string(DbBackend::Sqlite, sql)).await,
            TooComplex,
        );
    }
    let negated = format!("{start} {}email = 'x'", "NOT ".repeat(50_000));
    assert_refused(db.db().execute_unprepared(&negated).await, Unparsed);
    let long = format!("{start} id = 0{} OR email = 'x'", " OR id = 0".repeat(20_000));
    assert_refused(db.db().execute_unprepared(&long).await, ComparedWithPlaintext);
}
