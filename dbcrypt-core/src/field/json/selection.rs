//! Finds the encrypted columns of a query, and tells the code that reads its rows.
//!
//! SeaORM reads a row by a type alone. So the query gets one more column: a constant that lists
//! which of the others are encrypted, and as which fields.

use std::marker::PhantomData;

use sea_orm::sea_query::{
    ColumnName as Qualified, ColumnRef, DynIden, Expr, IntoTableRef, SelectStatement, TableName,
};
use sea_orm::{
    Cursor, DbErr, EntityTrait, FromQueryResult, JsonValue, QueryResult, QuerySelect, Select,
    SelectFive, SelectFiveModel, SelectFour, SelectFourModel, SelectModel, SelectSix,
    SelectSixModel, SelectThree, SelectThreeModel, SelectTwo, SelectTwoModel, SelectTwoRequired,
    SelectTwoRequiredModel, Selector, SelectorTrait, Topology,
};

use super::{DecryptedJson, native};
use crate::field::place::Place;
use crate::field::{Field, glue, mock, registry};
use crate::seaorm::debug_text::TablesOf;
use crate::seaorm::drivers;

const LIST: &str = "dbcrypt_encrypted";

/// Stands for whichever encrypted columns a query selects.
#[doc(hidden)]
pub enum AsSelected {}

/// `into_json` with the encrypted columns decrypted.
pub trait IntoDecryptedJson {
    /// What `into_json` returns, with a [`DecryptedJson`] for each JSON object.
    type Output;

    /// Gives the JSON that `into_json` would if nothing were encrypted. Columns may be chosen,
    /// aliased and joined. Those of a subquery or of an expression stay as they are stored.
    fn into_decrypted_json(self) -> Self::Output;
}

macro_rules! into_decrypted_json {
    ($([$($generics:tt)*] $query:ty => $output:ty;)+) => {$(
        impl<$($generics)*> IntoDecryptedJson for $query {
            type Output = $output;

            fn into_decrypted_json(mut self) -> $output {
                list_encrypted_columns(QuerySelect::query(&mut self));
                self.into_model()
            }
        }
    )+};
}

type Row = DecryptedJson;

into_decrypted_json! {
    [S: SelectorTrait] Cursor<S> => Cursor<SelectModel<Row>>;
    [E: EntityTrait] Select<E> => Selector<SelectModel<Row>>;
    [E: EntityTrait, F: EntityTrait] SelectTwo<E, F> => Selector<SelectTwoModel<Row, Row>>;
    [E: EntityTrait, F: EntityTrait] SelectTwoRequired<E, F> => Selector<SelectTwoRequiredModel<Row, Row>>;
    [E: EntityTrait, F: EntityTrait, G: EntityTrait, T: Topology]
        SelectThree<E, F, G, T> => Selector<SelectThreeModel<Row, Row, Row>>;
    [E: EntityTrait, F: EntityTrait, G: EntityTrait, H: EntityTrait, T: Topology]
        SelectFour<E, F, G, H, T> => Selector<SelectFourModel<Row, Row, Row, Row>>;
    [E: EntityTrait, F: EntityTrait, G: EntityTrait, H: EntityTrait, I: EntityTrait, T: Topology]
        SelectFive<E, F, G, H, I, T> => Selector<SelectFiveModel<Row, Row, Row, Row, Row>>;
    [E: EntityTrait, F: EntityTrait, G: EntityTrait, H: EntityTrait, I: EntityTrait, J: EntityTrait, T: Topology]
        SelectSix<E, F, G, H, I, J, T> => Selector<SelectSixModel<Row, Row, Row, Row, Row, Row>>;
}

/// A column of a query or, without `column`, all those of a table.
struct Selected {
    table: Option<TableName>,
    column: Option<DynIden>,
    alias: Option<DynIden>,
}

impl Selected {
    /// What a row calls the table's `column`, if this selects it.
    fn name_of(&self, column: &str) -> Option<String> {
        let name = || self.alias.as_ref().map_or(column.into(), |alias| alias.inner().into());
        self.column.as_ref().is_none_or(|own| own.inner() == column).then(name)
    }
}

fn list_encrypted_columns(query: &mut SelectStatement) {
    let (shown, mut columns, mut list) = (TablesOf::query(query), Vec::new(), Vec::new());
    query.exprs_mut_for_each(|selected| {
        let (table, column) = match &selected.expr {
            Expr::Column(ColumnRef::Column(Qualified(table, column))) => {
                (table, Some(column.clone()))
            }
            Expr::Column(ColumnRef::Asterisk(table)) => (table, None),
            _ => return,
        };
        columns.push(Selected { table: table.clone(), column, alias: selected.alias.clone() });
    });
    for selected in &columns {
        for (index, field) in registry::fields().iter().enumerate() {
            if let Some(name) = selected.name_of(&field.name().column)
                && is_of(field, selected.table.as_ref(), &shown)
            {
                let mut beside = columns.iter().filter(|other| other.table == selected.table);
                let owner = field
                    .binding()
                    .and_then(|binding| beside.find_map(|other| other.name_of(&binding.owner)));
                list.push(format!(
                    "{index}:{}:{}",
                    hex::encode(name),
                    hex::encode(owner.unwrap_or_default())
                ));
            }
        }
    }
    if !list.is_empty() && !mock::is_in_use() {
        query.expr_as(Expr::cust(format!("'{}'", list.join(" "))), LIST);
    }
}

/// Whether, in the statement that is `shown`, a column with this qualifier is of the field's table.
fn is_of(field: &Field, qualifier: Option<&TableName>, shown: &TablesOf) -> bool {
    let name = field.name();
    let table = match name.schema.clone() {
        Some(schema) => (schema, name.table.clone()).into_table_ref(),
        None => name.table.clone().into_table_ref(),
    };
    let is_by_name = qualifier.is_none_or(|TableName(_, own)| own.inner() == name.table);
    is_by_name && shown.include(&table)
        || qualifier.is_some_and(|TableName(_, alias)| shown.include(&table.alias(alias.clone())))
}

/// A field, its name in the row, and its owner's.
fn listed(entry: &str) -> Option<(&'static Field, String, String)> {
    let mut parts = entry.split(':');
    let field = registry::fields().get(parts.next()?.parse::<usize>().ok()?)?;
    let mut name = || String::from_utf8(hex::decode(parts.next()?).ok()?).ok();
    Some((field, name()?, name()?))
}

impl FromQueryResult for DecryptedJson {
    fn from_query_result(row: &QueryResult, prefix: &str) -> Result<Self, DbErr> {
        let mut json = JsonValue::from_query_result(row, prefix)?;
        let is_listed = row.column_names().iter().any(|name| name == LIST);
        if let Some(object) = json.as_object_mut().filter(|_| is_listed) {
            object.retain(|key, _| key != LIST);
            for (field, name, owner) in
                row.try_get::<String>("", LIST)?.split(' ').filter_map(listed)
            {
                let Some(key) = name.strip_prefix(prefix) else { continue };
                let decode = |plaintext| {
                    native::to_json((field.decode)(plaintext)?, drivers::backend_of(row))
                };
                let owner = field.owner_in(row, |_| Some(owner));
                let place = Place { row, prefix: &|| field.prefix_in(&name).into() };
                let value =
                    field.open((field.cell(row, name.as_str())?, place), owner.as_ref(), decode)?;
                object.insert(key.into(), value.unwrap_or_default());
            }
        }
        Ok(Self(json, PhantomData))
    }

    fn from_query_result_optional(row: &QueryResult, prefix: &str) -> Result<Option<Self>, DbErr> {
        glue::joined(Self::from_query_result(row, prefix))
    }
}
