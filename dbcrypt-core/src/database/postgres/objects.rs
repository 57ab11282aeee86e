//! The database's views, routines and other objects, with what the server records that each uses.

use std::collections::HashMap;

use sea_orm::DbErr;

use crate::database::jobs::{DependentKind, Firing, Object};
use crate::database::{Db, TableName};

/// A table and its partitions, each of which can have objects of its own.
pub(super) const TREE: &str = "
    WITH root AS (SELECT ?::bigint::oid::regclass AS id),
    tree AS (SELECT id::oid FROM root UNION SELECT relid::oid FROM root, pg_partition_tree(root.id))";

/// Defines `objects`: those that users have made, which have an ID from 16,384 on. `nodes` is the
/// parsed form of an expression over one row of `home`. `pg_depend` has the others' dependencies.
pub(super) const DESCRIPTION: &str = "
    objects(class, id, kind, name, remedy, home, sql, nodes) AS (
    SELECT r.tableoid, r.oid, CASE v.relkind WHEN 'm' THEN 'materialized view' ELSE 'view' END, v.relname::text,
        format('DROP %sVIEW %s', CASE v.relkind WHEN 'm' THEN 'MATERIALIZED ' END, v.oid::regclass), v.oid, pg_get_viewdef(v.oid), NULL
    FROM pg_rewrite r JOIN pg_class v ON v.oid = r.ev_class WHERE r.ev_type = '1' AND r.oid >= 16384
    UNION ALL
    SELECT tableoid, oid, 'rule ' || CASE WHEN ev_enabled = 'D' THEN '' WHEN ev_type = '2' THEN 'UPDATE' WHEN ev_type = '3' THEN 'INSERT' ELSE 'DELETE' END,
        rulename::text, format('DROP RULE %I ON %s', rulename, ev_class::regclass), ev_class, pg_get_ruledef(oid), NULL
    FROM pg_rewrite WHERE ev_type <> '1' AND oid >= 16384
    UNION ALL
    SELECT tableoid, oid, concat('trigger ', CASE WHEN tgenabled <> 'D' THEN concat(CASE WHEN tgtype & 4 > 0 THEN 'INSERT' END,
            CASE WHEN tgtype & 8 > 0 THEN 'DELETE' END, CASE WHEN tgtype & 16 > 0 THEN 'UPDATE' END) END),
        tgname::text, format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass), tgrelid, '', ''
    FROM pg_trigger WHERE NOT tgisinternal AND tgparentid = 0
    UNION ALL
    SELECT tableoid, oid, 'policy', polname::text, format('DROP POLICY %I ON %s', polname, polrelid::regclass), polrelid,
        concat(pg_get_expr(polqual, polrelid), '; ', pg_get_expr(polwithcheck, polrelid)), NULL
    FROM pg_policy
    UNION ALL
    SELECT r.tableoid, r.oid, 'publication', p.pubname::text, format('ALTER PUBLICATION %I DROP TABLE %s', p.pubname, r.prrelid::regclass), r.prrelid,
        concat((SELECT min(to_jsonb(t) ->> 'rowfilter') FROM pg_publication_tables t
            WHERE t.pubname = p.pubname AND t.schemaname = c.relnamespace::regnamespace::name AND t.tablename = c.relname)),
        concat(to_jsonb(r) ->> 'prqual')
    FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid JOIN pg_class c ON c.oid = r.prrelid
    UNION ALL
    SELECT tableoid, oid, 'check', conname::text, format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname), conrelid,
        pg_get_expr(conbin, conrelid), conbin::text
    FROM pg_constraint WHERE contype = 'c' AND conislocal AND conrelid >= 16384
    UNION ALL
    SELECT d.tableoid, d.oid, 'generated', a.attname::text, format('ALTER TABLE %s DROP COLUMN %I', a.attrelid::regclass, a.attname), a.attrelid,
        pg_get_expr(d.adbin, d.adrelid), d.adbin::text
    FROM pg_attrdef d JOIN pg_attribute a ON a.attrelid = d.adrelid AND a.attnum = d.adnum WHERE a.attgenerated <> '' AND a.attislocal
    UNION ALL
    SELECT x.tableoid, x.oid, CASE WHEN i.indisunique OR i.indisexclusion THEN 'unique index'
            WHEN m.amname IN ('btree', 'hash', 'brin') THEN 'index' ELSE 'full-text index' END, x.relname::text,
        coalesce((SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', c.conrelid::regclass, c.conname) FROM pg_constraint c
            WHERE c.conindid = x.oid AND c.contype = 'x'), format('DROP INDEX %s', x.oid::regclass)), i.indrelid,
        concat(pg_get_expr(i.indexprs, i.indrelid), '; ', pg_get_expr(i.indpred, i.indrelid)), concat(i.indexprs, i.indpred)
    FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid JOIN pg_am m ON m.oid = x.relam
    WHERE NOT x.relispartition AND (i.indexprs IS NOT NULL OR i.indpred IS NOT NULL)
    UNION ALL
    SELECT p.tableoid, p.oid, 'routine', p.proname::text, format('DROP ROUTINE %s', p.oid::regprocedure), p.pronamespace,
        CASE WHEN l.lanname = 'sql' AND p.prosrc = '' THEN pg_get_functiondef(p.oid) WHEN l.lanname IN ('sql', 'plpgsql') THEN p.prosrc
            WHEN l.lanname = 'internal' OR p.provolatile = 'i' OR l.lanname = 'c' AND p.prorettype = 'trigger'::regtype THEN '' END, NULL
    FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang
    WHERE p.oid >= 16384 AND NOT EXISTS (SELECT 1 FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e'))";

/// A partition's objects count as those of its root.
const OBJECTS: &str = "
    SELECT o.class::bigint, o.id::bigint, o.kind, o.name, o.remedy, n.nspname::text, coalesce(c.relname::text, o.name), o.sql
    FROM objects o LEFT JOIN pg_class c ON o.kind <> 'routine' AND c.oid = coalesce(pg_partition_root(o.home), o.home)
    JOIN pg_namespace n ON n.oid = coalesce(c.relnamespace, o.home) WHERE NOT pg_is_other_temp_schema(n.oid) ORDER BY 3, 4";

/// For each object, the tables with or without a column, and the routines, that it refers to.
const RECORDED: &str = "
    , columns(class, id, relation, number) AS (
        SELECT o.class, o.id, d.refobjid, d.refobjsubid FROM objects o
        JOIN pg_depend d ON d.classid = o.class AND d.objid = o.id AND d.refclassid = 'pg_class'::regclass AND d.deptype <> 'i' WHERE o.nodes IS NULL
        UNION SELECT class, id, home, number[1]::int FROM objects, regexp_matches(nodes, ':varattno ([0-9]+)', 'g') number)
    SELECT r.class::bigint, r.id::bigint, n.nspname::text, c.relname::text, a.attname::text FROM columns r
    JOIN pg_class c ON c.oid = ANY (ARRAY[r.relation, pg_partition_root(r.relation)::oid]) JOIN pg_namespace n ON n.oid = c.relnamespace
    LEFT JOIN pg_attribute a ON a.attrelid = r.relation AND a.attnum = r.number
    UNION ALL
    SELECT d.classid::bigint, d.objid::bigint, n.nspname::text, p.proname::text, NULL FROM pg_depend d
    JOIN pg_proc p ON p.oid = d.refobjid AND d.refclassid = 'pg_proc'::regclass JOIN pg_namespace n ON n.oid = p.pronamespace
    WHERE d.objid >= 16384 AND d.deptype = 'n'";

type ObjectRow = (i64, i64, String, String, String, String, String, Option<String>);
type RecordedRow = (i64, i64, String, String, Option<String>);

pub(super) async fn load(db: Db<'_>) -> Result<Vec<Object>, DbErr> {
    let mut recorded = HashMap::<_, Vec<_>>::new();
    let rows: Vec<RecordedRow> =
        db.fetch_as(db.sql(format!("WITH {DESCRIPTION} {RECORDED}"))).await?;
    for (class, id, schema, name, column) in rows {
        recorded.entry((class, id)).or_default().push((TableName::new(schema, name), column));
    }
    let object = |(class, id, kind, name, remedy, schema, home, sql): ObjectRow| {
        let kind = kind_named(&kind);
        // The server keeps a routine's body as text, and does not look into it.
        let recorded = (kind != DependentKind::Routine)
            .then(|| recorded.remove(&(class, id)).unwrap_or_default());
        Object { kind, name, remedy, home: TableName::new(schema, home), sql, recorded }
    };
    let rows = db.fetch_as(db.sql(format!("WITH {DESCRIPTION} {OBJECTS}"))).await?;
    Ok(rows.into_iter().map(object).collect())
}

/// From the `kind` of a row of `objects`.
pub(super) fn kind_named(kind: &str) -> DependentKind {
    match kind {
        "view" => DependentKind::View,
        "materialized view" => DependentKind::MaterializedView,
        "policy" => DependentKind::Policy,
        "publication" => DependentKind::Publication,
        "check" => DependentKind::Check,
        "generated" => DependentKind::Generated,
        "unique index" => DependentKind::UniqueExpression,
        "full-text index" => DependentKind::FullTextIndex,
        "index" => DependentKind::ExpressionIndex,
        "routine" => DependentKind::Routine,
        _ if kind.starts_with("rule") => DependentKind::Rule(Firing::on(kind)),
        _ => DependentKind::Trigger(Firing::on(kind)),
    }
}
