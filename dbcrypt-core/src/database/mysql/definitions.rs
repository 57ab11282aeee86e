//! The text of everything that users have defined.

use sea_orm::DbErr;

use crate::database::Db;
use crate::database::jobs::Definition;

/// A kind, its table in `information_schema`, and there its name, schema, home and text.
const SOURCES: [(&str, &str, [&str; 4]); 7] = [
    (
        "default",
        "columns",
        [
            "column_name",
            "table_schema",
            "table_name",
            "CONCAT_WS(' ', CAST(generation_expression AS BINARY), CAST(column_default AS BINARY))",
        ],
    ),
    (
        "check",
        "check_constraints",
        ["constraint_name", "constraint_schema", "constraint_name", "check_clause"],
    ),
    (
        "partition",
        "partitions",
        ["partition_name", "table_schema", "table_name", "partition_description"],
    ),
    ("view", "views", ["table_name", "table_schema", "table_name", "view_definition"]),
    (
        "trigger",
        "triggers",
        ["trigger_name", "event_object_schema", "event_object_table", "action_statement"],
    ),
    (
        "routine",
        "routines",
        ["routine_name", "routine_schema", "routine_name", "routine_definition"],
    ),
    ("event", "events", ["event_name", "event_schema", "event_name", "event_definition"]),
];

/// Those of each database that `is_wanted`.
pub(super) async fn load(
    db: Db<'_>,
    is_wanted: impl Fn(&String) -> bool,
) -> Result<Vec<Definition>, DbErr> {
    let query = "SELECT schema_name FROM information_schema.schemata
        WHERE schema_name NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')";
    let mut definitions = Vec::new();
    for schema in
        db.query::<String>(query, vec![]).await?.into_iter().filter(&is_wanted).collect::<Vec<_>>()
    {
        let mut query = db.sql("");
        for (index, (kind, table, columns)) in SOURCES.into_iter().enumerate() {
            let list = columns.map(|column| format!("CAST({column} AS BINARY)")).join(", ");
            let [_, own_schema, _, text] = columns;
            query.separate(index, " UNION ALL ").push(&format!(
                "SELECT CAST('{kind}' AS BINARY), {list} FROM information_schema.{table} WHERE LENGTH({text}) > 10 AND {own_schema} = "
            ));
            query.bind(&schema);
        }
        definitions
            .extend(db.fetch_as(query.unhurried()).await?.into_iter().map(Definition::from_row));
    }
    Ok(definitions)
}
