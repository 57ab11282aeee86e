//! A crate's folders import each other in one direction only.

use std::collections::BTreeSet;
use std::path::Path;

/// The code of a folder, without its comments.
fn code(path: &Path) -> String {
    if path.is_dir() {
        return std::fs::read_dir(path)
            .unwrap()
            .map(|entry| code(&entry.unwrap().path()))
            .collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    text.lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .flat_map(|line| [line, "\n"])
        .collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The names that `code` takes from the crate's root.
fn imports(code: &str) -> BTreeSet<&str> {
    let paths = code.match_indices("crate::").filter(|(at, _)| !code[..*at].ends_with('$'));
    let groups = paths.map(|(at, start)| match &code[at + start.len()..] {
        rest if rest.starts_with('{') => rest.split(';').next().unwrap(),
        rest => words(rest).next().unwrap(),
    });
    groups.flat_map(|group| group.split(',').filter_map(|path| words(path).next())).collect()
}

#[track_caller]
fn assert_in_order(package: &str, folders: &[&str]) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src");
    let entries = std::fs::read_dir(&source).unwrap().map(|entry| entry.unwrap());
    for folder in entries.filter(|entry| entry.path().is_dir()) {
        assert!(folders.contains(&folder.file_name().to_str().unwrap()), "{folder:?} has no place");
    }
    let root = code(&source.join("lib.rs"));
    for (index, folder) in folders.iter().enumerate() {
        let own = code(&source.join(folder));
        for later in &folders[index + 1..] {
            let start = format!("\npub use {later}::");
            let exported = root.split(&start).skip(1).flat_map(|rest| {
                words(rest.split(';').next().unwrap().rsplit("::").next().unwrap())
            });
            let names: BTreeSet<_> = exported.chain([*later]).collect();
            let used: Vec<_> = imports(&own).intersection(&names).copied().collect();
            assert!(used.is_empty(), "{package}: {folder} imports {used:?} of {later}");
        }
    }
}

#[test]
fn no_folder_imports_a_later_one() {
    assert_in_order(
        "dbcrypt-core",
        &[
            "keys", "index", "cipher", "metrics", "sealed", "seaorm", "database", "state", "field",
            "managed", "startup",
        ],
    );
    assert_in_order(
        "dbcrypt-migration",
        &[
            "report",
            "run",
            "plan",
            "walk",
            "wait",
            "inspect",
            "apply",
            "prove",
            "operations",
            "show",
            "import",
        ],
    );
}
