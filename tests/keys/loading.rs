//! Loading keys in a running application.

use std::process::Command;

use crate::prelude::*;

const SIGNAL: &str = "DBCRYPT_TEST_SIGNAL";

/// The key command waits for a file, which another task on the same thread makes once it has begun.
#[tokio::test]
async fn a_key_command_does_not_block_the_runtime() {
    if let Ok(signal) = std::env::var(SIGNAL) {
        let answer = async {
            eventually(async || std::fs::exists(format!("{signal}/begun")).unwrap()).await;
            std::fs::write(format!("{signal}/key"), key().expose_base64()).unwrap();
        };
        tokio::join!(dbcrypt::Keyring::load(), answer).0.unwrap();
        return;
    }
    // A process cannot safely set its own variables.
    let directory = tempfile::tempdir().unwrap();
    let status = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "keys::loading::a_key_command_does_not_block_the_runtime"])
        .env_clear()
        .envs(std::env::vars().filter(|(name, _)| name == "PATH"))
        .env(SIGNAL, directory.path())
        .env("DBCRYPT_KEYS_COMMAND", format!("cd \"${SIGNAL}\"; touch begun; until [ -s key ]; do sleep 0.1; done; cat key"))
        .output()
        .unwrap()
        .status;
    assert!(status.success() && directory.path().join("key").exists());
}
