//! Decides at build time which tests have their server or tool. The others show as ignored, with
//! the reason, and never as passed.
//!
//! It writes one macro for each, which takes a test and adds `#[ignore]` if need be. Given the name
//! of a second need first, it passes the test on to that macro.

use std::{env, fs, io, path::Path};

/// What a test can need, and the variable that provides it, after `DBCRYPT_TEST_`.
const PROVIDED: [(&str, &str); 10] = [
    ("postgres", "POSTGRES_URL"),
    ("mysql", "MYSQL_URL"),
    ("mysql_files", "MYSQL_FILES"),
    ("age", "AGE"),
    ("cryptography", "CRYPTOGRAPHY"),
    ("pgbouncer", "PGBOUNCER_PORT"),
    ("pyjwt", "PYJWT"),
    ("releases", "RELEASES"),
    ("servers", "SERVERS"),
    ("tools", "TOOLS"),
];

/// The servers of `.ci/clusters`, which asks for their tests with `--ignored`.
const GROUPS: [&str; 5] = ["galera", "oracle_mysql", "postgres13", "postgres18", "statement_log"];

fn main() -> io::Result<()> {
    let mut lacks = vec![("sqlite", None)];
    for (name, variable) in PROVIDED {
        let variable = format!("DBCRYPT_TEST_{variable}");
        println!("cargo::rerun-if-env-changed={variable}");
        let is_unset = env::var_os(&variable).is_none_or(|value| value.is_empty());
        lacks.push((name, is_unset.then(|| format!("{variable} is not set"))));
    }
    lacks.extend(GROUPS.map(|name| (name, Some(".ci/clusters starts its server".into()))));
    let is_linux = env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux");
    lacks.push(("linux", (!is_linux).then(|| "it needs Linux".into())));

    let macros = lacks.into_iter().map(|(name, reason)| {
        let ignore = reason.map(|reason| format!("#[ignore = {reason:?}]")).unwrap_or_default();
        format!(
            "#[macro_export] macro_rules! {name} {{
                ($next:ident, $test:item) => {{ $crate::$next! {{ {ignore} $test }} }};
                ($test:item) => {{ {ignore} $test }};
            }}"
        )
    });
    let directory = env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?;
    fs::write(Path::new(&directory).join("needs.rs"), macros.collect::<String>())
}
