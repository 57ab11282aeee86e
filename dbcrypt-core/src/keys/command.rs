//! Runs a `_COMMAND` variable through the shell, with a time-out.

use std::ffi::{OsStr, OsString};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

use zeroize::Zeroizing;

use super::source::read_bounded;
use super::{KeyError, script};

const TIMEOUT_VARIABLE: &str = "DBCRYPT_COMMAND_TIMEOUT";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) fn run(origin: &str, script: &OsStr) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let timeout = timeout()?;
    let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
    let has_parts = !cfg!(windows) && script::has_parts(script.as_encoded_bytes());
    let whole = if has_parts { strict(script) } else { script.into() };
    let mut child = Command::new(shell)
        .arg(flag)
        .arg(whole)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        // Tools echo secrets when they fail, and our stderr is a log.
        .stderr(Stdio::null())
        .spawn()
        .map_err(|error| KeyError::failed(origin, format!("cannot start the shell: {error}")))?;
    let output = collect(origin, &mut child, timeout);
    if output.is_err() {
        // These fail only when the child is already gone.
        let _ = child.kill();
        let _ = child.wait();
    }
    match output {
        Ok(output) if has_parts && output.starts_with(b"\n") => Err(KeyError::failed(
            origin,
            "the command's first part printed an empty line, where the key that writes belongs",
        )),
        output => output,
    }
}

#[cfg(unix)]
fn strict(script: &OsStr) -> OsString {
    std::os::unix::ffi::OsStringExt::from_vec(script::strict(script.as_encoded_bytes()))
}

#[cfg(not(unix))]
fn strict(script: &OsStr) -> OsString {
    String::from_utf8_lossy(&script::strict(script.as_encoded_bytes())).into_owned().into()
}

fn failure(status: ExitStatus) -> String {
    match status.code() {
        Some(127) => {
            "the shell did not find a program that the command names; install it, or correct PATH"
                .into()
        }
        Some(126) => "a program that the command names cannot be run; check its permissions".into(),
        _ => format!("the command ran and failed ({status}); run it by hand to see why"),
    }
}

fn collect(
    origin: &str,
    child: &mut Child,
    after: Duration,
) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let started = Instant::now();
    let failed = |error| KeyError::failed(origin, format!("cannot read its output: {error}"));
    let timed_out = || KeyError::TimedOut { origin: origin.into(), after };
    let (sender, receiver) = mpsc::channel();
    let stdout = child.stdout.take();
    thread::Builder::new()
        .spawn(move || stdout.map(|stdout| sender.send(read_bounded(stdout)).is_ok()))
        .map_err(failed)?;
    let output = receiver.recv_timeout(after).map_err(|_| timed_out())?.map_err(failed)?;
    loop {
        match child.try_wait().map_err(failed)? {
            Some(status) if status.success() => return Ok(output),
            Some(status) => return Err(KeyError::failed(origin, failure(status))),
            None if started.elapsed() > after => return Err(timed_out()),
            None => thread::sleep(Duration::from_millis(2)),
        }
    }
}

pub(crate) fn timeout() -> Result<Duration, KeyError> {
    let Some(text) = env::var_os(TIMEOUT_VARIABLE).filter(|text| !text.is_empty()) else {
        return Ok(DEFAULT_TIMEOUT);
    };
    text.to_str()
        .and_then(|text| Duration::try_from_secs_f64(text.trim().parse().ok()?).ok())
        .filter(|timeout| !timeout.is_zero())
        .ok_or_else(|| KeyError::failed(TIMEOUT_VARIABLE, "expected a number of seconds above 0"))
}
