//! Files under a key that their row holds.

use base64::Engine;
use dbcrypt::files::FileKey;
use proptest::prelude::{Just, ProptestConfig, Strategy, prop_assert, prop_oneof, proptest};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::by_the_format;
use crate::prelude::*;

database_tests!(a_rotation_rewraps_only_the_key, a_frozen_file_opens, the_age_command_opens_a_file: sqlite where age);

crate::entity!(recording, "recordings", { #[encrypted] pub key: FileKey, #[encrypted] pub preview: Option<FileKey> });

const CHUNK: usize = 64 << 10;

fn content(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

async fn encrypted(key: &FileKey, content: &[u8]) -> Vec<u8> {
    let mut file = Vec::new();
    assert_eq!(key.encrypt(content, &mut file).await.unwrap(), content.len() as u64);
    file
}

async fn decrypted(key: &FileKey, file: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut content = Vec::new();
    key.decrypt(file, &mut content).await.map(|_| content)
}

async fn a_rotation_rewraps_only_the_key(db: TestDb) {
    db.create(recording::Entity).await;
    db.init(&[&db.key]).await;
    let (key, directory) = (FileKey::generate(), tempfile::tempdir().unwrap());
    let row = recording::Model { id: 1, key: key.clone(), preview: None };
    assert!(!format!("{row:?} {key:?}").contains("AGE"));
    row.clone().into_active_model().insert(db.db()).await.unwrap();
    let path = directory.path().join("1.age");
    key.encrypt(&content(100)[..], tokio::fs::File::create(&path).await.unwrap()).await.unwrap();

    let (new, _) = db.rotate().await;
    let stored = db.value(r#"SELECT "key" FROM recordings"#).await;
    assert_eq!(by_the_format::open(&new, "recordings.key", &stored), Some(key.expose_identity()));
    let loaded = recording::Entity::find().one(db.db()).await.unwrap().unwrap();
    assert_eq!(loaded, row);
    assert_eq!(decrypted(&loaded.key, &std::fs::read(path).unwrap()).await.unwrap(), content(100));
}

async fn a_frozen_file_opens(db: TestDb) {
    db.create(recording::Entity).await;
    db.bind("INSERT INTO recordings VALUES (1, ?, NULL)", [frozen("recordings.key").into()]).await;
    db.init(&[&frozen_key()]).await;
    let key = recording::Entity::find().one(db.db()).await.unwrap().unwrap().key;
    let file = base64::engine::general_purpose::STANDARD.decode(frozen("file")).unwrap();
    assert_eq!(decrypted(&key, &file).await.unwrap(), b"a recording\n");
}

#[tokio::test]
async fn any_length_round_trips_through_a_narrow_pipe() {
    let key = FileKey::generate();
    for length in [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK] {
        let (content, (writer, reader)) = (content(length), tokio::io::duplex(777));
        let mut back = Vec::new();
        let lengths =
            tokio::try_join!(key.encrypt(&content[..], writer), key.decrypt(reader, &mut back));
        assert_eq!(lengths.unwrap(), (length as u64, length as u64));
        assert!(back == content);
    }
}

/// Buffer sizes that repeat. One of them is not zero, so that the copy ends.
fn buffer_sizes() -> impl Strategy<Value = Vec<usize>> {
    let size = prop_oneof![Just(0), 1..4_usize, CHUNK - 1..CHUNK + 2, 1..3 * CHUNK];
    (proptest::collection::vec(size, 0..6), CHUNK / 4..2 * CHUNK).prop_map(|(mut sizes, last)| {
        sizes.push(last);
        sizes
    })
}

async fn read_in_steps(mut reader: impl AsyncRead + Unpin, sizes: &[usize]) -> Vec<u8> {
    let mut all = Vec::new();
    for size in sizes.iter().cycle() {
        let mut buffer = vec![0; *size];
        match reader.read(&mut buffer).await.unwrap() {
            0 if *size > 0 => break,
            length => all.extend(&buffer[..length]),
        }
    }
    all
}

async fn write_in_steps(mut writer: impl AsyncWrite + Unpin, mut rest: &[u8], sizes: &[usize]) {
    for size in sizes.iter().cycle() {
        let written = writer.write(&rest[..rest.len().min(*size)]).await.unwrap();
        rest = &rest[written..];
        if rest.is_empty() {
            break;
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..seeded() })]

    #[test]
    fn any_buffer_sizes_give_the_whole_file(
        length in prop_oneof![0..200_usize, Just(CHUNK), Just(2 * CHUNK), 0..4 * CHUNK],
        sizes in proptest::array::uniform4(buffer_sizes()),
    ) {
        let (key, content) = (FileKey::generate(), content(length));
        let pipe = || tokio::io::duplex(2 * CHUNK);
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let back = runtime.block_on(async {
            let ((plain_in, plain_out), (file_in, file_out)) = (pipe(), pipe());
            let ((), written, file) = tokio::join!(
                write_in_steps(plain_in, &content, &sizes[0]),
                key.encrypt(plain_out, file_in),
                read_in_steps(file_out, &sizes[1]),
            );
            assert_eq!(written.unwrap(), length as u64);
            let (file_in, file_out) = pipe();
            let read = async { read_in_steps(key.open(file_out).await.unwrap(), &sizes[3]).await };
            tokio::join!(write_in_steps(file_in, &file, &sizes[2]), read).1
        });
        prop_assert!(back == content, "{} of {length} bytes came back", back.len());
    }
}

#[tokio::test]
async fn an_empty_read_at_the_start_loses_nothing() {
    let key = FileKey::generate();
    for length in [100, 200_000] {
        let file = encrypted(&key, &content(length)).await;
        let mut reader = key.open(&file[..]).await.unwrap();
        assert_eq!(reader.read(&mut []).await.unwrap(), 0);
        assert_eq!(reader.read_to_end(&mut Vec::new()).await.unwrap(), length);
    }
}

#[tokio::test]
async fn a_truncated_or_altered_file_is_an_error() {
    let key = FileKey::generate();
    let file = encrypted(&key, &content(2 * CHUNK)).await;
    let chunk_ends = [1, 2].map(|chunks| file.len() - chunks * (CHUNK + 16));
    for at in (0..250).step_by(7).chain(chunk_ends).chain([CHUNK, file.len() - 1]) {
        assert!(decrypted(&key, &file[..at]).await.is_err(), "cut at {at}");
        let mut altered = file.clone();
        altered[at] ^= 1;
        assert!(decrypted(&key, &altered).await.is_err(), "altered at {at}");
    }
    assert!(decrypted(&key, &[&file[..], b"x"].concat()).await.is_err());
    assert_fails(decrypted(&FileKey::generate(), &file).await, &["not encrypted with this key"]);
    let endless = (&b"age-encryption.org/v1\n-> "[..]).chain(tokio::io::repeat(b'a'));
    assert_fails(key.open(endless).await, &["header"]);

    let mut reader = key.open(&file[..file.len() - 1]).await.unwrap();
    for _ in 0..3 {
        assert!(reader.read_to_end(&mut Vec::new()).await.is_err());
    }
}

#[tokio::test]
async fn a_failed_source_leaves_no_file_that_decrypts() {
    let (key, other) = (FileKey::generate(), FileKey::generate());
    let damaged = encrypted(&other, &content(40 * CHUNK)).await;
    let (source, mut file) = (other.open(&damaged[..damaged.len() - 1]).await.unwrap(), Vec::new());
    assert!(key.encrypt(source, &mut file).await.is_err());
    assert!(!file.is_empty() && decrypted(&key, &file).await.is_err());
}

async fn the_age_command_opens_a_file(_: TestDb) {
    let (key, directory) = (FileKey::generate(), tempfile::tempdir().unwrap());
    let [identity, file] = ["key.txt", "1.age"].map(|name| directory.path().join(name));
    std::fs::write(&identity, key.expose_identity()).unwrap();
    std::fs::write(&file, encrypted(&key, &content(CHUNK + 5)).await).unwrap();
    let output = std::process::Command::new(provided("AGE"))
        .args(["--decrypt", "--identity"])
        .args([identity, file])
        .output();
    assert!(output.unwrap().stdout == content(CHUNK + 5));
}
