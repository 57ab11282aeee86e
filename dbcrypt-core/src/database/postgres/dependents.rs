//! What is attached to a table, from PostgreSQL's catalogs. What its expressions use is in `objects`.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::objects::{self, TREE};
use super::{BACKEND, Postgres};
use crate::database::jobs::{
    Dependent, DependentKind, Dependents, Firing, Object, Surroundings, UniqueIndex, Uses,
};
use crate::database::{Db, Table, definitions};

/// Name, events, body, the condition, the columns that fire it, its arguments, and the remedy.
const TRIGGERS: &str = "
    SELECT g.tgname::text,
        concat(CASE WHEN g.tgtype & 4 > 0 THEN 'INSERT' END, CASE WHEN g.tgtype & 8 > 0 THEN 'DELETE' END,
            CASE WHEN g.tgtype & 16 > 0 THEN 'UPDATE' END, CASE WHEN g.tginitdeferred THEN 'DEFERRED' END),
        CASE WHEN g.tgoldtable IS NULL AND g.tgnewtable IS NULL AND l.lanname IN ('plpgsql', 'c', 'internal') THEN p.prosrc END,
        coalesce(substring(pg_get_triggerdef(g.oid) FROM ' WHEN (.*) EXECUTE FUNCTION '), ''),
        ARRAY(SELECT a.attname::text FROM pg_attribute a WHERE a.attrelid = g.tgrelid AND a.attnum = ANY (g.tgattr::int2[])),
        string_to_array(encode(g.tgargs, 'escape'), chr(92) || '000'),
        format('DROP TRIGGER %I ON %s', g.tgname, g.tgrelid::regclass)
    FROM pg_trigger g JOIN tree ON tree.id = g.tgrelid JOIN pg_proc p ON p.oid = g.tgfoid JOIN pg_language l ON l.oid = p.prolang
    WHERE NOT g.tgisinternal AND g.tgenabled <> 'D' AND (g.tgparentid = 0 OR g.tgrelid = (SELECT id FROM root))";

/// Name, kind, its whole columns, its expressions, its condition, and the remedy.
const INDEXES: &str = "
    SELECT x.relname::text,
        CASE WHEN i.indisexclusion THEN 'exclusion' WHEN i.indisunique THEN 'unique' ELSE m.amname::text END,
        ARRAY(SELECT a.attname::text FROM pg_attribute a WHERE a.attrelid = i.indrelid
            AND a.attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])),
        pg_get_expr(i.indexprs, i.indrelid), pg_get_expr(i.indpred, i.indrelid),
        coalesce((SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', c.conrelid::regclass, c.conname) FROM pg_constraint c
            WHERE c.conindid = i.indexrelid AND c.contype IN ('u', 'x', 'p')), format('DROP INDEX %s', i.indexrelid::regclass))
    FROM pg_index i JOIN tree ON tree.id = i.indrelid JOIN pg_class x ON x.oid = i.indexrelid JOIN pg_am m ON m.oid = x.relam
    WHERE NOT x.relispartition OR i.indrelid = (SELECT id FROM root)";

/// Kind, name, the columns that it uses, and the remedy. Of an unvalidated check, the condition is last.
const OTHERS: &str = "
    , attributes AS (SELECT a.* FROM pg_attribute a, root WHERE a.attrelid = root.id AND a.attnum > 0 AND NOT a.attisdropped),
    types AS (SELECT a.attrelid, a.attname, a.attcollation, y.* FROM attributes a, LATERAL (
        WITH RECURSIVE chain AS (SELECT oid, typname, typbasetype FROM pg_type WHERE oid = a.atttypid
            UNION ALL SELECT y.oid, y.typname, y.typbasetype FROM chain JOIN pg_type y ON y.oid = chain.typbasetype)
        SELECT * FROM chain) y)
    SELECT 'check', c.conname::text, ARRAY[y.attname::text],
        format('ALTER TABLE %s ALTER COLUMN %I TYPE %s', y.attrelid::regclass, y.attname, y.typbasetype::regtype)
    FROM types y JOIN pg_constraint c ON c.contypid = y.oid AND c.contype = 'c'
    UNION ALL
    SELECT 'unvalidated', c.conname::text, '{}', pg_get_expr(c.conbin, c.conrelid)
    FROM pg_constraint c JOIN root ON root.id = c.conrelid WHERE c.contype = 'c' AND NOT c.convalidated AND NOT 0 = ANY (coalesce(c.conkey, '{}'))
    UNION ALL
    SELECT 'default', a.attname::text, ARRAY[a.attname::text], format('ALTER TABLE %s ALTER COLUMN %I DROP DEFAULT', a.attrelid::regclass, a.attname)
    FROM attributes a JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attgenerated = '' AND pg_get_expr(d.adbin, d.adrelid) NOT LIKE 'NULL::%'
    UNION
    SELECT 'collation', CASE WHEN c.collisdeterministic THEN 'citext' ELSE c.collname::text END, ARRAY[y.attname::text],
        format('ALTER TABLE %s ALTER COLUMN %I TYPE text', y.attrelid::regclass, y.attname)
    FROM types y JOIN pg_collation c ON c.oid = y.attcollation WHERE NOT c.collisdeterministic OR y.typname = 'citext'
    UNION ALL
    SELECT 'unique index', i.indexrelid::regclass::text, ARRAY[a.attname::text], format('DROP INDEX %s', i.indexrelid::regclass)
    FROM pg_index i CROSS JOIN LATERAL unnest(i.indkey::int2[], i.indcollation::oid[]) k(attnum, collid)
    JOIN attributes a ON a.attrelid = i.indrelid AND a.attnum = k.attnum JOIN pg_collation c ON c.oid = k.collid
    WHERE i.indisunique AND NOT c.collisdeterministic AND c.oid <> a.attcollation
    UNION ALL
    SELECT CASE r.ev_type WHEN '2' THEN 'rule UPDATE' WHEN '3' THEN 'rule INSERT' ELSE 'rule DELETE' END, r.rulename::text,
        '{}', format('DROP RULE %I ON %s', r.rulename, r.ev_class::regclass)
    FROM pg_rewrite r JOIN tree ON tree.id = r.ev_class WHERE r.ev_type <> '1' AND r.ev_enabled <> 'D'
    UNION ALL
    SELECT 'parent', i.inhparent::regclass::text, array_agg(a.attname::text), ''
    FROM pg_inherits i JOIN root ON root.id = i.inhrelid JOIN pg_attribute a ON a.attrelid = i.inhparent AND a.attnum > 0
    GROUP BY i.inhparent";

type TriggerRow = (String, String, Option<String>, String, Vec<String>, Vec<String>, String);
type IndexRow = (String, String, Vec<String>, Option<String>, Option<String>, String);
type OtherRow = (String, String, Vec<String>, String);

#[async_trait]
impl Dependents for Postgres {
    async fn triggers(&self, db: Db<'_>, table: &Table) -> Result<Vec<Dependent>, DbErr> {
        let triggers = db.query(&format!("{TREE} {TRIGGERS}"), vec![table.oid.into()]).await?;
        Ok(triggers.into_iter().map(|row| trigger(table, row)).collect())
    }

    async fn of(&self, db: Db<'_>, table: &Table) -> Result<Surroundings, DbErr> {
        let root = || vec![table.oid.into()];
        let mut found =
            Surroundings { dependents: self.triggers(db, table).await?, ..Surroundings::default() };
        for row in db.query(&format!("{TREE} {INDEXES}"), root()).await? {
            add_index(&mut found, row);
        }
        for row in db.query::<OtherRow>(&format!("{TREE} {OTHERS}"), root()).await? {
            match row {
                (kind, name, _, condition) if kind == "unvalidated" => {
                    found.unvalidated_checks.push((name, condition));
                }
                row => found.dependents.push(other(table, row)),
            }
        }
        Ok(found)
    }

    async fn objects(&self, db: Db<'_>) -> Result<Vec<Object>, DbErr> {
        objects::load(db).await
    }
}

/// A trigger with transition tables, or in another language, may use any column.
fn trigger(
    table: &Table,
    (name, events, body, condition, watched, arguments, remedy): TriggerRow,
) -> Dependent {
    let read = |body| {
        definitions::trigger_uses(
            BACKEND,
            &table.name.table,
            &format!("{condition}; {body}"),
            watched,
        )
    };
    let uses = match body.map(read) {
        // A function in C is told its columns.
        Some(Uses::Columns(columns)) => Uses::Columns([columns, arguments].concat()),
        _ => Uses::Every,
    };
    Dependent::new(DependentKind::Trigger(Firing::on(&events)), name, uses, remedy)
}

fn add_index(
    found: &mut Surroundings,
    (name, method, columns, expressions, condition, remedy): IndexRow,
) {
    let kind = match method.as_str() {
        "unique" => {
            // We cannot evaluate the index's expressions, so we cannot tell which rows would collide.
            let condition = expressions.map(|_| "false".into()).or(condition);
            return found.unique_indexes.push(UniqueIndex { name, columns, condition, remedy });
        }
        "btree" | "hash" | "brin" => return,
        "exclusion" => DependentKind::UniqueExpression,
        _ => DependentKind::FullTextIndex,
    };
    found.dependents.push(Dependent::new(kind, name, Uses::Columns(columns), remedy));
}

fn other(table: &Table, (kind, name, columns, remedy): OtherRow) -> Dependent {
    let uses = Uses::Columns(columns);
    let kind = match kind.as_str() {
        "default" => DependentKind::Default,
        "parent" => DependentKind::Parent,
        "collation" => DependentKind::Collation {
            in_unique_index: table
                .columns
                .iter()
                .any(|column| column.unique && uses.includes(&column.name)),
            is_default: false,
        },
        other => objects::kind_named(other),
    };
    Dependent::new(kind, name, uses, remedy)
}
