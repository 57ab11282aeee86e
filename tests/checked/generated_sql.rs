//! A column is handed through a random chain of queries, and then used. Only an encrypted one is refused.

use dbcrypt::StatementError;

use super::seeded_tables;
use crate::prelude::*;

database_tests!(a_column_is_followed_through_any_query);

/// Each gives the column `v` of `ROWS` as `v` again.
const HANDINGS: [&str; 8] = [
    "SELECT * FROM (ROWS) AS t",
    "SELECT t.* FROM notes, (ROWS) AS t",
    "SELECT w AS v FROM (SELECT 1 AS v, v AS w FROM (ROWS) AS s) AS t",
    "SELECT coalesce(v, NULL) AS v FROM (ROWS) AS t",
    "SELECT CASE WHEN 1 = 1 THEN v END AS v FROM (ROWS) AS t",
    "SELECT (SELECT v FROM (ROWS) AS t LIMIT 1) AS v",
    "SELECT NULL AS v UNION ALL SELECT v FROM (ROWS) AS t",
    "WITH named AS (ROWS) SELECT v FROM named",
];

const USES: [&str; 7] = [
    "SELECT 1 FROM (ROWS) AS t ORDER BY v",
    "SELECT 1 FROM (ROWS) AS t WHERE t.v <> 'x'",
    "SELECT upper(v) FROM (ROWS) AS t",
    "SELECT DISTINCT v FROM (ROWS) AS t",
    "SELECT 1 FROM notes JOIN (ROWS) AS t ON notes.email = v",
    "DELETE FROM user_links WHERE provider IN (ROWS)",
    "UPDATE user_links SET provider = (SELECT v FROM (ROWS) AS t LIMIT 1) WHERE id = 0",
];

async fn a_column_is_followed_through_any_query(db: TestDb) {
    seeded_tables(&db).await;
    for seed in seeds("DBCRYPT_TEST_QUERIES", 150) {
        let mut random = Seeded(seed);
        let mut sql = USES[random.below(USES.len() as u64) as usize].to_owned();
        for _ in 0..random.below(4) {
            sql = sql.replace("ROWS", HANDINGS[random.below(HANDINGS.len() as u64) as usize]);
        }
        for (column, is_encrypted) in [("name", false), ("email", true)] {
            let sql = sql.replace("ROWS", &format!("SELECT {column} AS v FROM users"));
            let error = db.db().execute_unprepared(&sql).await.err();
            let is_refused = error.as_ref().and_then(StatementError::from_db_err).is_some();
            assert_eq!(is_refused, is_encrypted, "seed {seed}: {sql}: {error:?}");
        }
    }
}
