use dbcrypt_test_support::*;

use crate::{Output, on};

#[cfg(target_os = "linux")]
database_tests!(audio_files_rotate_in_bounded_memory);

async fn audio_files_rotate_in_bounded_memory(db: TestDb) {
    let packet =
        db.pick("SELECT 1 << 30", "SELECT 1 << 30", "SELECT CAST(@@max_allowed_packet AS SIGNED)");
    // MariaDB's default packet is too small for 20 MiB.
    let size = (20 << 20).min(db.value(packet).await.parse::<u64>().unwrap() - (1 << 20));
    db.sql("CREATE TABLE audio (id integer PRIMARY KEY, content BYTES)").await;
    for id in 1..=14 {
        let content = db.pick(
            format!("zeroblob({size})"),
            format!("repeat('a', {size})::bytea"),
            format!("repeat('a', {size})"),
        );
        db.sql(&format!("INSERT INTO audio VALUES ({id}, {content})")).await;
    }
    on(&db, &[&db.key], "encrypt audio.content --yes").expect(0, &["14 changed"]).await;

    let mut child = on(&db, &[&key(), &db.key], "rotate --yes").spawn();
    let peak_kib = peak_memory_kib(&mut child).await;
    Output::of(child).await.check(0, &["14 changed, 14 verified"]);
    println!("values of {} MiB: peak {} MiB", size >> 20, peak_kib >> 10);
    assert!((size >> 10..256 << 10).contains(&peak_kib), "the peak was {peak_kib} KiB");
}
