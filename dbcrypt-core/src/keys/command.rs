//! Runs a `_COMMAND` variable through the shell, with a time-out.

use std::ffi::OsStr;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

use zeroize::Zeroizing;

use super::KeyError;
use super::source::read_bounded;

const TIMEOUT_VARIABLE: &str = "DBCRYPT_COMMAND_TIMEOUT";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) fn run(origin: &str, script: &OsStr) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let timeout = timeout()?;
    let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
    let mut child = Command::new(shell)
        .arg(flag)
        .arg(script)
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
    output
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
            Some(status) => {
                let reason = format!("the command failed ({status}); run it by hand to see why");
                return Err(KeyError::failed(origin, reason));
            }
            None if started.elapsed() > after => return Err(timed_out()),
            None => thread::sleep(Duration::from_millis(2)),
        }
    }
}

fn timeout() -> Result<Duration, KeyError> {
    let Some(text) = env::var_os(TIMEOUT_VARIABLE).filter(|text| !text.is_empty()) else {
        return Ok(DEFAULT_TIMEOUT);
    };
    text.to_str()
        .and_then(|text| Duration::try_from_secs_f64(text.trim().parse().ok()?).ok())
        .filter(|timeout| !timeout.is_zero())
        .ok_or_else(|| KeyError::failed(TIMEOUT_VARIABLE, "expected a number of seconds above 0"))
}
