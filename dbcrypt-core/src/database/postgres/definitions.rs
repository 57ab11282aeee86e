//! The text of everything that users have defined, which is whatever has an ID from 16,384 on.

use sea_orm::DbErr;

use crate::database::Db;
use crate::database::jobs::Definition;

/// Each is on a table, or else in a schema.
const DEFINITIONS: &str = "
    WITH own(kind, name, relation, namespace, text) AS (
        SELECT 'default', a.attname, d.adrelid, NULL::oid, pg_get_expr(d.adbin, d.adrelid)
        FROM pg_attrdef d JOIN pg_attribute a ON a.attrelid = d.adrelid AND a.attnum = d.adnum
        UNION ALL SELECT 'check', conname, conrelid, connamespace, pg_get_expr(conbin, conrelid)
        FROM pg_constraint WHERE contype = 'c' AND oid >= 16384
        UNION ALL SELECT CASE ev_type WHEN '1' THEN 'view' ELSE 'rule' END, nullif(rulename, '_RETURN'), ev_class, NULL, pg_get_ruledef(oid)
        FROM pg_rewrite WHERE oid >= 16384
        UNION ALL SELECT 'trigger', tgname, tgrelid, NULL, pg_get_triggerdef(oid) FROM pg_trigger WHERE NOT tgisinternal
        UNION ALL SELECT 'policy', polname, polrelid, NULL, concat(pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
        FROM pg_policy
        UNION ALL SELECT 'index', NULL, indexrelid, NULL, pg_get_indexdef(indexrelid)
        FROM pg_index WHERE indexprs IS NOT NULL OR indpred IS NOT NULL
        UNION ALL SELECT 'partition', NULL, oid, NULL, pg_get_expr(relpartbound, oid) FROM pg_class WHERE relpartbound IS NOT NULL
        UNION ALL SELECT 'domain', typname, NULL, typnamespace, typdefault FROM pg_type WHERE typdefault IS NOT NULL AND oid >= 16384
        UNION ALL SELECT 'routine', proname, NULL, pronamespace, pg_get_functiondef(oid) FROM pg_proc p WHERE prokind <> 'a' AND oid >= 16384
            AND NOT EXISTS (SELECT 1 FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e'))
    SELECT convert_to(kind, 'UTF8'), convert_to(coalesce(name, c.relname), 'UTF8'), convert_to(n.nspname, 'UTF8'),
        convert_to(coalesce(c.relname, name), 'UTF8'), convert_to(text, 'UTF8')
    FROM own LEFT JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = coalesce(c.relnamespace, namespace)
    WHERE NOT pg_is_other_temp_schema(n.oid)";

pub(super) async fn load(db: Db<'_>) -> Result<Vec<Definition>, DbErr> {
    let transaction = db.begin().await?;
    let db = Db::from(&transaction);
    // Printing a definition locks its table.
    db.run("SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = '30s'").await?;
    let rows = db.fetch_as(db.sql(DEFINITIONS)).await;
    transaction.rollback().await?;
    Ok(rows?.into_iter().map(Definition::from_row).collect())
}
