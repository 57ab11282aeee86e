//! Tests on `MockDatabase`, which need no key.
//!
//! A statement does not say which connection it is for. So while a mock lives, each value is wrapped
//! in a call that no real database has, and only the mock takes that wrapping off.

use std::cell::RefCell;
use std::sync::Weak;

use sea_orm::sea_query::{DynIden, Expr, ExprTrait, Func};
use sea_orm::{ColumnType, Value};

use super::Field;
use crate::StatementError;

const END: &str = "'dbcrypt_mock_end'";

thread_local! {
    /// Alive as long as any mock that this thread made.
    static MOCKS: RefCell<Weak<()>> = const { RefCell::new(Weak::new()) };
}

pub(super) fn is_in_use() -> bool {
    cfg!(feature = "mock") && MOCKS.with_borrow(|mocks| mocks.strong_count() > 0)
}

impl Field {
    /// The value as the field would be written without encryption.
    pub(super) fn mocked(&self, value: Value) -> Expr {
        let plain = match self.enum_name() {
            Some(name) => Expr::val(value).as_enum(name),
            None => Expr::val(value),
        };
        Func::cust(StatementError::MockInUse.name()).args([plain, Expr::cust(END)]).into()
    }

    /// The column as it would be selected without encryption.
    pub(super) fn mocked_selection(&self, column: Expr) -> Expr {
        if self.enum_name().is_some() { column.as_enum("text") } else { column }
    }

    pub(super) fn enum_name(&self) -> Option<DynIden> {
        if let ColumnType::Enum { name, .. } = (self.plain_type)() { Some(name) } else { None }
    }
}

#[cfg(feature = "mock")]
pub(super) mod connection;
