use std::fs;
use std::time::Duration;

use dbcrypt::sealed::{Address, KeyListener, MasterKey, reseal_file, send_key};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::keys::key_spellings::encodings;
use crate::prelude::*;

fn master() -> MasterKey {
    key().into()
}

#[test]
fn values_and_urls_open_under_their_master_key_alone() {
    let (master, other) = (master(), master());
    let sealed = master.seal("p@ss/w:rd é\n").unwrap();
    assert_eq!(master.unseal(&sealed).unwrap(), "p@ss/w:rd é\n");
    assert_fails(other.unseal(&sealed), &["wrong key", master.checksum().as_str()]);
    for damaged in [&sealed[..40], &format!("{})", &sealed[..sealed.len() - 5]), "ENC()", "plain"] {
        assert_fails(master.unseal(damaged), &["damaged"]);
    }
    assert_eq!(
        master.unseal_url(&format!("postgres://app:{sealed}@db/app")).unwrap(),
        "postgres://app:p%40ss%2Fw%3Ard%20%C3%A9%0A@db/app"
    );
    assert_eq!(master.unseal_url(&master.seal("sqlite:a.db").unwrap()).unwrap(), "sqlite:a.db");
    assert_eq!(other.unseal_url("mysql://app:pw@db/app").unwrap(), "mysql://app:pw@db/app");
}

#[test]
fn resealing_keeps_every_other_byte() {
    let (old, new, directory) = (master(), master(), tempfile::tempdir().unwrap());
    let path = directory.path().join("config");
    let template = "# é: values look like ENC(...)\nexport A=\"{}\"\nb: [{}, '{}']  # or ENC(x)\n\turl = postgres://u:{}@h/URLENC(d)  ";
    let text = ["1", "two", "", "4"]
        .iter()
        .fold(template.to_owned(), |text, value| text.replacen("{}", &old.seal(value).unwrap(), 1));
    for (index, before) in encodings(&text).into_iter().enumerate() {
        fs::write(&path, &before).unwrap();
        assert_eq!(reseal_file(&path, &old, &new).unwrap().changed, 4);
        let after = fs::read(&path).unwrap();
        assert_eq!(reseal_file(&path, &old, &new).unwrap().current, 4);

        // Putting the new values into the template must give the very same file.
        let ascii: String =
            after.iter().filter(|byte| **byte != 0).map(|byte| *byte as char).collect();
        let values = ascii
            .match_indices("ENC(")
            .map(|(at, _)| ascii[at..].split_inclusive(')').next().unwrap())
            .filter(|value| value.len() > 20);
        let values: Vec<_> = values.collect();
        assert_eq!(
            values.iter().map(|value| new.unseal(value).unwrap()).collect::<Vec<_>>(),
            ["1", "two", "", "4"]
        );
        let rebuilt =
            values.iter().fold(template.to_owned(), |text, value| text.replacen("{}", value, 1));
        assert_eq!(encodings(&rebuilt)[index], after);
    }
}

#[test]
fn one_bad_value_leaves_the_file_alone() {
    let (old, file) = (master(), tempfile::NamedTempFile::new().unwrap());
    let good = old.seal("a").unwrap();
    for bad in [
        master().seal("b").unwrap(),
        format!("{}\r\n  {}", &good[..30], &good[30..]),
        "ENC(jasypt+text=)".into(),
    ] {
        let text = format!("A={good}\r\nB={bad}\r\n");
        fs::write(&file, &text).unwrap();
        assert_fails(reseal_file(&file, &old, &master()), &["line 2"]);
        assert_eq!(fs::read_to_string(&file).unwrap(), text);
    }
    assert_fails(reseal_file(&file, &old, &old), &["same key"]);
    fs::write(&file, "A=1\n").unwrap();
    assert_fails(reseal_file(&file, &old, &master()), &["no ENC"]);
}

#[cfg(unix)]
#[test]
fn resealing_keeps_the_mode_and_follows_a_link() {
    use std::os::unix::fs::{PermissionsExt, symlink};

    let (old, directory) = (master(), tempfile::tempdir().unwrap());
    let (real, link) = (directory.path().join("real"), directory.path().join("link"));
    fs::write(&real, old.seal("a").unwrap()).unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&real, &link).unwrap();
    reseal_file(&link, &old, &master()).unwrap();
    assert!(link.is_symlink() && fs::read_dir(&directory).unwrap().count() == 2);
    assert_eq!(fs::metadata(&real).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn only_local_addresses_parse() {
    for address in ["127.0.0.1:7070", "[::1]:7070", "localhost:7070"] {
        assert!(address.parse::<Address>().is_ok(), "{address}");
    }
    for address in ["0.0.0.0:7070", "[::]:7070", "192.0.2.1:7070", "host.invalid:7070", "7070", ""]
    {
        assert_fails(address.parse::<Address>(), &["loopback", "SSH"]);
    }
}

#[tokio::test]
async fn the_listener_outlasts_bad_clients_and_then_closes() {
    let listener = KeyListener::bind(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
    let (address, right) = (listener.address().clone(), master());
    let sealed = right.seal("opened").unwrap();
    let clients = async {
        let mut silent = Vec::new();
        for _ in 0..70 {
            silent.push(TcpStream::connect(address.to_string()).await.unwrap());
        }
        let (mut flood, mut answer) =
            (TcpStream::connect(address.to_string()).await.unwrap(), String::new());
        flood.write_all(&[b'A'; 4096]).await.unwrap();
        flood.read_to_string(&mut answer).await.unwrap();
        assert_has(&answer, &["too long"]);
        assert_fails(send_key(&address, &master()).await, &["refused", "wrong key"]);
        send_key(&address, &right).await.unwrap();
    };
    let (opened, ()) = tokio::join!(
        listener.wait(Duration::from_secs(60), |master| master.unseal(&sealed)),
        clients
    );
    assert_eq!(opened.unwrap(), "opened");
    assert!(send_key(&address, &right).await.is_err());
}

#[cfg(unix)]
#[tokio::test]
async fn the_socket_is_the_owners_alone_and_the_wait_ends() {
    use std::os::unix::fs::PermissionsExt;

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("key.sock");
    let address = path.to_str().unwrap().parse().unwrap();
    fs::write(&path, "precious").unwrap();
    assert!(KeyListener::bind(&address).await.is_err() && fs::read(&path).unwrap() == b"precious");
    fs::remove_file(&path).unwrap();
    // As a killed server leaves it.
    drop(std::os::unix::net::UnixListener::bind(&path).unwrap());

    let listener = KeyListener::bind(&address).await.unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(KeyListener::bind(&address).await.is_err(), "a live socket was taken over");
    assert_fails(listener.wait(Duration::from_millis(20), |_| Ok(())).await, &["gave no key"]);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn a_hash_sign_in_a_string_starts_no_comment() {
    let (old, file) = (master(), tempfile::NamedTempFile::new().unwrap());
    let (good, dead) = (old.seal("a").unwrap(), master().seal("b").unwrap());
    for line in [r#"{"room": "no. #4", "key": "{}"}"#, "b: ['a #b', {}]", r#"b = "\" # {}""#] {
        fs::write(&file, format!("A={good}\n{}\n", line.replace("{}", &dead))).unwrap();
        assert_fails(reseal_file(&file, &old, &master()), &["line 2"]);
    }
    fs::write(&file, format!("A=\"{good}\" # was {dead}\n# {dead}, as ENC(...)\n")).unwrap();
    let resealed = reseal_file(&file, &old, &master()).unwrap();
    assert_eq!((resealed.changed, resealed.skipped), (1, 2));
}

#[test]
fn a_huge_file_is_refused_unread() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(1 << 40).unwrap();
    assert_fails(reseal_file(&file, &master(), &master()), &["128 MiB"]);
}
