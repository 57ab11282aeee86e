//! Declares tests, each with the servers and the tool that it needs.

include!(concat!(env!("OUT_DIR"), "/needs.rs"));

/// Makes a test of each function for each server, as `function::server`. The function gets an empty
/// database of its own, and runs with [`TestDb::key`](crate::TestDb::key) in scope.
///
/// - `function` runs on SQLite, PostgreSQL and MariaDB, and `function: postgres | galera` on those named.
/// - `function where age` also needs that tool. `build.rs` lists the servers and the tools.
/// - A leading `also(galera, postgres18);` adds each of these servers to the functions that run on
///   its kind of database.
#[macro_export]
macro_rules! database_tests {
    (also $also:tt; $($name:ident $(: $($server:ident)|+)? $(where $tool:ident)?),* $(,)?) => {$(
        // A test that lacks both its server and its tool is ignored twice.
        #[allow(unused_attributes)]
        mod $name {
            $crate::database_tests!(@each $name $also [$($tool)?] $($($server)+)?);
        }
    )*};
    (@each $name:ident $also:tt $tool:tt) => {
        $crate::database_tests!(@each $name $also $tool sqlite postgres mysql);
    };
    (@each $name:ident $also:tt $tool:tt $($server:ident)+) => {$(
        $crate::database_tests!(@test $name $tool $server);
        $crate::database_tests!(@also $name $tool $server $also);
    )+};
    (@also $name:ident $tool:tt $server:ident ($($other:ident),*)) => {$(
        $crate::database_tests!(@if_alike $server $other {
            $crate::database_tests!(@test $name $tool $other);
        });
    )*};
    (@if_alike postgres postgres18 { $($test:tt)* }) => { $($test)* };
    (@if_alike postgres postgres13 { $($test:tt)* }) => { $($test)* };
    (@if_alike mysql postgres18 $test:tt) => {};
    (@if_alike mysql postgres13 $test:tt) => {};
    (@if_alike mysql $other:ident { $($test:tt)* }) => { $($test)* };
    (@if_alike $server:ident $other:ident $test:tt) => {};
    (@test $name:ident [] $server:ident) => {
        $crate::database_tests!(@test $name [sqlite] $server);
    };
    (@test $name:ident [$tool:ident] $server:ident) => {
        $crate::$tool! { $server,
            #[test]
            fn $server() {
                $crate::run(stringify!($server), super::$name);
            }
        }
    };
    ($($tests:tt)*) => { $crate::database_tests!(also(); $($tests)*); };
}
