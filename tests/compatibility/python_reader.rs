//! Runs the reader of `docs/format.md` on what dbcrypt stores.

use std::collections::BTreeSet;

use serde_json::json;

use crate::prelude::*;

database_tests!(it_reads_every_kind_that_needs_only_the_keys where cryptography);

crate::entity!(kinds, "all_kinds", {
    #[encrypted] pub random: String,
    #[encrypted(searchable)] pub searchable: String,
    #[encrypted(pad = 16)] pub padded: String,
    #[encrypted(searchable, pad = 16)] pub searchable_padded: String,
    #[encrypted(bound_to = "id")] pub bound: String,
    #[encrypted(bound_to = "id", pad = 16)] pub bound_padded: String,
    #[encrypted(index(prefix = 2))] pub indexed: String,
    #[encrypted(index(suffix = 2), pad = 16)] pub indexed_padded: String,
    #[encrypted(index(prefix = 2), bound_to = "id")] pub bound_indexed: String,
    #[encrypted(index(prefix = 2), bound_to = "id", pad = 16)] pub bound_indexed_padded: String,
    #[encrypted] pub bytes: Vec<u8>,
    #[encrypted(searchable, pad = 16)] pub bytes_searchable_padded: Vec<u8>,
    #[encrypted(bound_to = "id", pad = 16)] pub bound_bytes_padded: Vec<u8>,
});

/// For each case it prints the kind and the plaintext, and how many wrong inputs were accepted.
const DRIVER: &str = r#"
import json, sys
keys, cases = json.loads(sys.argv[1])
keys = [base64.b64decode(key) for key in keys]
for stored, label, owner in cases:
    stored, accepted = bytes.fromhex(stored), 0
    for wrong in [(stored[:-4], label, keys, owner), (stored, "a.b", keys, owner), (stored, label, keys, "0"), (b"text", label, keys, owner)]:
        try:
            decrypt(*wrong)
            accepted += 1
        except Exception:
            pass
    kind = stored[16] if stored[15:16] == b"-" else base64.b64decode(stored[8:20])[8]
    print(kind, decrypt(stored, label, keys, owner).hex(), accepted)
"#;

async fn it_reads_every_kind_that_needs_only_the_keys(db: TestDb) {
    db.create(kinds::Entity).await;
    let (keys, texts) = (
        [key(), db.key.clone()],
        ["", "é🔐 and more than one block", "ends as padding does\u{80}\0"],
    );
    let columns = || <kinds::Column as sea_orm::Iterable>::iter().skip(1);
    let (mut cases, mut expected) = (Vec::new(), Vec::new());
    for (id, text) in (1..).zip(texts) {
        db.init(&[&keys[id as usize % 2], &keys[(id as usize + 1) % 2]]).await;
        let mut row = kinds::ActiveModel { id: Set(id), ..Default::default() };
        for column in columns() {
            row.set(
                column,
                if column.as_str().contains("bytes") {
                    text.as_bytes().into()
                } else {
                    text.into()
                },
            );
        }
        row.insert(db.db()).await.unwrap();
        for column in columns() {
            let (name, owner) =
                (column.as_str(), column.as_str().starts_with("bound").then(|| id.to_string()));
            let hex = db
                .pick("hex(X)", "encode(X::bytea, 'hex')", "hex(X)")
                .replace('X', &format!("\"{name}\""));
            let stored = db.value(&format!("SELECT {hex} FROM all_kinds WHERE id = {id}")).await;
            cases.push(json!([stored, format!("all_kinds.{name}"), owner]));
            expected.push(format!("{} 0", hex::encode(text)));
        }
    }
    let page = include_str!("../../docs/format.md");
    let reader = page.split("```python").nth(1).unwrap().split("```").next().unwrap();
    let input = json!([keys.map(|key| key.expose_base64()), cases]).to_string();
    let mut python = std::process::Command::new(provided("CRYPTOGRAPHY"));
    let output = python.args(["-c", &format!("{reader}{DRIVER}"), &input]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let printed = String::from_utf8(output.stdout).unwrap();
    let (kinds, results): (BTreeSet<u8>, Vec<_>) = printed
        .lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(kind, rest)| (kind.parse::<u8>().unwrap(), rest))
        .unzip();
    assert_eq!(results, expected);
    assert_eq!(kinds, [1, 2, 4, 5, 6, 7, 20, 21, 22, 23].into());
}
