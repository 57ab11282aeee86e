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
use crate::database::drivers;
use crate::field::{Field, glue, mock, registry};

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

fn list_encrypted_columns(query: &mut SelectStatement) {
    // A statement shows its tables in no other way.
    let (shown, mut list) = (format!("{query:?}"), Vec::new());
    query.exprs_mut_for_each(|selected| {
        let (table, column) = match &selected.expr {
            Expr::Column(ColumnRef::Column(Qualified(table, column))) => {
                (table, Some(column.inner()))
            }
            Expr::Column(ColumnRef::Asterisk(table)) => (table, None),
            _ => return,
        };
        for (index, field) in registry::fields().iter().enumerate() {
            let own = &field.name().column;
            if column.as_deref().is_none_or(|column| column == own)
                && is_of(field, table.as_ref(), &shown)
            {
                let name = selected.alias.as_ref().map_or(own.into(), DynIden::inner);
                list.push(format!("{index}:{}", hex::encode(&*name)));
            }
        }
    });
    if !list.is_empty() && !mock::is_in_use() {
        query.expr_as(Expr::cust(format!("'{}'", list.join(" "))), LIST);
    }
}

/// Whether, in the statement that is `shown`, a column with this qualifier is of the field's table.
fn is_of(field: &Field, qualifier: Option<&TableName>, shown: &str) -> bool {
    let name = field.name();
    let table = match name.schema.clone() {
        Some(schema) => (schema, name.table.clone()).into_table_ref(),
        None => name.table.clone().into_table_ref(),
    };
    let is_by_name = qualifier.is_none_or(|TableName(_, own)| own.inner() == name.table);
    is_by_name && shown.contains(&format!("{table:?}"))
        || qualifier.is_some_and(|TableName(_, alias)| {
            shown.contains(&format!("{:?}", table.alias(alias.clone())))
        })
}

fn listed(entry: &str) -> Option<(&'static Field, String)> {
    let (index, name) = entry.split_once(':')?;
    let field = registry::fields().get(index.parse::<usize>().ok()?)?;
    Some((field, String::from_utf8(hex::decode(name).ok()?).ok()?))
}

impl FromQueryResult for DecryptedJson {
    fn from_query_result(row: &QueryResult, prefix: &str) -> Result<Self, DbErr> {
        let mut json = JsonValue::from_query_result(row, prefix)?;
        let is_listed = row.column_names().iter().any(|name| name == LIST);
        if let Some(object) = json.as_object_mut().filter(|_| is_listed) {
            object.retain(|key, _| key != LIST);
            for (field, name) in row.try_get::<String>("", LIST)?.split(' ').filter_map(listed) {
                let Some(key) = name.strip_prefix(prefix) else { continue };
                let decode = |plaintext| {
                    native::to_json((field.decode)(plaintext)?, drivers::backend_of(row))
                };
                let value = field.open(field.cell(row, name.as_str())?, decode)?;
                object.insert(key.into(), value.unwrap_or_default());
            }
        }
        Ok(Self(json, PhantomData))
    }

    fn from_query_result_optional(row: &QueryResult, prefix: &str) -> Result<Option<Self>, DbErr> {
        glue::joined(Self::from_query_result(row, prefix))
    }
}
