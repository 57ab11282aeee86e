//! Each method of `ColumnTrait` that an encrypted column has to override. SeaORM may add more in any
//! minor release, so each release is checked against this list.

use sea_orm::{EntityTrait, QueryOrder, QuerySelect};

use super::probe::{self, Column, Entity};

/// Whether selecting, sorting and grouping still go through the methods that are overridden for them.
pub(super) fn work() -> bool {
    let bare = Entity::find().select_only();
    probe::hooks(Entity::find).starts_with(&["into_expr", "select_as"])
        && probe::hooks(|| bare.clone().column(Column::Secret)).contains(&"select_as")
        && probe::hooks(|| bare.clone().order_by_asc(Column::Secret)) == ["as_column_ref"]
        && probe::hooks(|| bare.clone().group_by(Column::Secret)) == ["as_column_ref"]
}

/// Implements `ColumnTrait` for an `EntityColumn`. `$bound` lists the bound columns. The methods
/// are `#[inline]`, so that only those in use are compiled.
#[doc(hidden)]
#[macro_export]
macro_rules! __column_trait {
    ($column:ty, $entity:ty $(, $bound:expr)?) => {
        const _: () = {
            use $crate::__private::column_names::*;

            #[automatically_derived]
            impl ColumnTrait for $column {
                type EntityName = $entity;

                #[inline]
                fn def(&self) -> ColumnDef {
                    EntityColumn::definition(*self)
                }
                #[inline]
                fn enum_type_name(&self) -> Option<&'static str> {
                    EntityColumn::enum_name(*self)
                }
                #[inline]
                fn json_key(&self) -> &'static str {
                    EntityColumn::serde_name(*self)
                }
                #[inline]
                fn select_as(&self, column: Expr) -> Expr {
                    match field_of(self) {
                        Some(field) => field.selected(qualified(self), column),
                        None => PlainColumn(*self).select_as(column),
                    }
                }
                #[inline]
                fn as_column_ref(&self) -> (DynIden, DynIden) {
                    match field_of(self) {
                        Some(field) => field.reference(qualified(self)),
                        None => qualified(self),
                    }
                }
                #[inline]
                #[track_caller]
                fn into_expr(self) -> Expr {
                    match field_of(&self) {
                        Some(field) => field.expression(qualified(&self)),
                        None => Expr::col(qualified(&self)),
                    }
                }
                #[inline]
                #[track_caller]
                fn save_as(&self, value: Expr) -> Expr {
                    match field_of(self) {
                        Some(field) => field.save(value),
                        None => $crate::__column_trait!(@save self, value $(, $bound)?),
                    }
                }

                $crate::__column_trait!(@allow is_null, is_not_null, count);
                $crate::__column_trait!(@equals eq false, ne true);
                $crate::__column_trait!(@among
                    is_in [] false, is_not_in [] true, eq_any [+ NotU8] false, ne_all [+ NotU8] true);
                $crate::__column_trait!(@refuse
                    save_array_as [] (value: Expr),
                    gt [V: Into<Value>] (value: V),
                    gte [V: Into<Value>] (value: V),
                    lt [V: Into<Value>] (value: V),
                    lte [V: Into<Value>] (value: V),
                    if_null [V: Into<Value>] (value: V),
                    between [V: Into<Value>] (low: V, high: V),
                    not_between [V: Into<Value>] (low: V, high: V),
                    like [T: IntoLikeExpr] (pattern: T),
                    not_like [T: IntoLikeExpr] (pattern: T),
                    ilike [T: IntoLikeExpr] (pattern: T),
                    not_ilike [T: IntoLikeExpr] (pattern: T),
                    starts_with [T: Into<::std::string::String>] (text: T),
                    ends_with [T: Into<::std::string::String>] (text: T),
                    contains [T: Into<::std::string::String>] (text: T),
                    max [] (), min [] (), sum [] (), avg [] (),
                    in_subquery [] (select: SelectStatement),
                    not_in_subquery [] (select: SelectStatement),
                    array_contains [V: Into<Value> + ValueType + NotU8, I: IntoIterator<Item = V>] (values: I),
                    array_contained [V: Into<Value> + ValueType + NotU8, I: IntoIterator<Item = V>] (values: I),
                    array_overlap [V: Into<Value> + ValueType + NotU8, I: IntoIterator<Item = V>] (values: I));
            }
        };
    };
    (@save $own:ident, $value:ident) => { PlainColumn(*$own).save_as($value) };
    (@save $own:ident, $value:ident, $bound:expr) => {
        save_owner(
            *$own, $value, |value| PlainColumn(*$own).save_as(value), $bound, ::core::panic::Location::caller(),
        )
    };
    (@allow $($method:ident),*) => {$(
        #[inline]
        fn $method(&self) -> Expr {
            ColumnTrait::$method(&PlainColumn(*self))
        }
    )*};
    (@equals $($method:ident $negated:literal),*) => {$(
        fn $method<V: Into<Value>>(&self, value: V) -> Expr {
            match field_of(self) {
                Some(field) => field.equals(qualified(self), value.into(), $negated),
                None => ColumnTrait::$method(&PlainColumn(*self), value),
            }
        }
    )*};
    (@among $($method:ident [$($bound:tt)*] $negated:literal),*) => {$(
        fn $method<V: Into<Value> $($bound)*, I: IntoIterator<Item = V>>(&self, values: I) -> Expr {
            match field_of(self) {
                Some(field) => {
                    field.among(qualified(self), values.into_iter().map(Into::into).collect(), $negated)
                }
                None => ColumnTrait::$method(&PlainColumn(*self), values),
            }
        }
    )*};
    (@refuse $($method:ident [$($generics:tt)*] ($($name:ident: $type:ty),*)),*) => {$(
        #[inline]
        fn $method<$($generics)*>(&self $(, $name: $type)*) -> Expr {
            match field_of(self) {
                Some(field) => field.unsupported(),
                None => ColumnTrait::$method(&PlainColumn(*self) $(, $name)*),
            }
        }
    )*};
}
