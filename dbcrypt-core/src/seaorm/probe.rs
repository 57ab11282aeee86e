//! An entity that records each hook that SeaORM calls, and from where.

use std::cell::RefCell;
use std::panic::Location;

use sea_orm::entity::prelude::*;
use sea_orm::sea_query::{ArrayType, DynIden, IntoTableRef, TableRef};
use sea_orm::{ActiveValue, FromQueryResult};

/// A hook's name, and the line of SeaORM that called it.
pub(super) type Call = (&'static str, &'static Location<'static>);

thread_local! {
    static CALLS: RefCell<Vec<Call>> = const { RefCell::new(Vec::new()) };
}

/// The hooks that `build` calls, in order. Of those that take a column, only the calls for `Secret` count.
pub(super) fn calls<T>(build: impl FnOnce() -> T) -> Vec<Call> {
    CALLS.take();
    build();
    CALLS.take()
}

pub(super) fn hooks<T>(build: impl FnOnce() -> T) -> Vec<&'static str> {
    calls(build).into_iter().map(|(hook, _)| hook).collect()
}

#[track_caller]
fn record(hook: &'static str, column: Column) {
    let caller = Location::caller();
    CALLS.with_borrow_mut(|calls| {
        calls.extend(matches!(column, Column::Secret).then_some((hook, caller)))
    });
}

#[derive(Copy, Clone, Default, Debug, DeriveEntity)]
pub struct Entity;

impl EntityName for Entity {
    fn table_name(&self) -> &'static str {
        "probe"
    }

    fn comment(&self) -> Option<&str> {
        record("comment", Column::Secret);
        None
    }

    fn table_ref(&self) -> TableRef {
        record("table_ref", Column::Secret);
        (*self).into_table_ref()
    }
}

#[derive(Clone, Debug, FromQueryResult)]
pub struct Model {}

impl ModelTrait for Model {
    type Entity = Entity;

    fn get(&self, _: Column) -> Value {
        1.into()
    }

    fn get_value_type(_: Column) -> ArrayType {
        ArrayType::Int
    }

    fn try_set(&mut self, _: Column, _: Value) -> Result<(), DbErr> {
        Ok(())
    }
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveColumn)]
pub enum Column {
    Id,
    Secret,
}

#[derive(Copy, Clone, Debug, EnumIter, DerivePrimaryKey)]
pub enum PrimaryKey {
    Id,
}

impl PrimaryKeyTrait for PrimaryKey {
    type ValueType = i32;

    fn auto_increment() -> bool {
        false
    }
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ColumnTrait for Column {
    type EntityName = Entity;

    fn def(&self) -> ColumnDef {
        record("def", *self);
        ColumnType::Integer.def()
    }

    fn as_column_ref(&self) -> (DynIden, DynIden) {
        record("as_column_ref", *self);
        (self.entity_name(), (*self).into())
    }

    #[track_caller]
    fn into_expr(self) -> Expr {
        record("into_expr", self);
        Expr::col((self.entity_name(), DynIden::from(self)))
    }

    fn select_as(&self, column: Expr) -> Expr {
        record("select_as", *self);
        column
    }

    #[track_caller]
    fn save_as(&self, value: Expr) -> Expr {
        record("save_as", *self);
        value
    }
}

/// Every column is set.
#[derive(Clone, Debug)]
pub struct ActiveModel;

impl ActiveModelBehavior for ActiveModel {}

impl ActiveModelTrait for ActiveModel {
    type Entity = Entity;

    #[track_caller]
    fn take(&mut self, column: Column) -> ActiveValue<Value> {
        self.get(column)
    }

    #[track_caller]
    fn get(&self, column: Column) -> ActiveValue<Value> {
        record("get", column);
        ActiveValue::Set(1.into())
    }

    fn set_if_not_equals(&mut self, _: Column, _: Value) {}

    fn try_set(&mut self, _: Column, _: Value) -> Result<(), DbErr> {
        Ok(())
    }

    fn not_set(&mut self, _: Column) {}

    fn is_not_set(&self, _: Column) -> bool {
        false
    }

    fn default() -> Self {
        Self
    }

    fn default_values() -> Self {
        Self
    }

    fn reset(&mut self, _: Column) {}
}
