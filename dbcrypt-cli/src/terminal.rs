//! Standard input, output and error, and signals.

use std::fmt::Display;
use std::io::{self, IsTerminal, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::Failure;
use crate::arguments::Global;
use crate::failure::Code;

/// A result. A reader that has gone, as `head` does, is no failure.
pub fn print(text: impl Display) -> Result<(), Failure> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// A result as text or, with `--json`, as JSON.
pub fn show<T: serde::Serialize>(
    global: &Global,
    report: &T,
    as_text: impl FnOnce(&T) -> String,
) -> Result<(), Failure> {
    print(if global.json { serde_json::to_string_pretty(report)? } else { as_text(report) })
}

/// A result that fell short. With `--json` it goes out with the failure, as one object.
pub fn show_failed<T: serde::Serialize>(
    global: &Global,
    report: &T,
    as_text: impl FnOnce(&T) -> String,
    failure: Failure,
) -> Result<(), Failure> {
    if !global.json {
        print(as_text(report))?;
    }
    Err(failure.with_report(report))
}

/// Progress or an error. If standard error is closed, there is nowhere to say so.
pub fn tell(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn require_consent_possible(global: &Global) -> Result<(), Failure> {
    if global.yes || io::stdin().is_terminal() {
        return Ok(());
    }
    Err(Failure::usage("this command changes data, and there is no terminal to ask on; pass --yes"))
}

pub fn ask(question: &str) -> Result<String, Failure> {
    write!(io::stderr(), "{question} ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(answer.trim().into())
}

pub fn confirm(global: &Global, question: &str) -> Result<(), Failure> {
    require_consent_possible(global)?;
    if global.yes {
        return Ok(());
    }
    match ask(&format!("{question} [y/N]"))?.to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::of(Code::Cancelled, "cancelled; nothing was changed")),
    }
}

/// Standard input without its last line break. On a terminal it is one line, and is not echoed.
pub fn read_secret(prompt: &str) -> Result<String, Failure> {
    if io::stdin().is_terminal() && io::stderr().is_terminal() {
        write!(io::stderr(), "{prompt}: ")?;
        return Ok(console::Term::stderr().read_secure_line()?);
    }
    const LIMIT: u64 = 1 << 20;
    let mut text = String::new();
    if io::stdin().take(LIMIT + 1).read_to_string(&mut text)? as u64 > LIMIT {
        return Err(Failure::new("standard input is over 1 MiB"));
    }
    let line =
        text.strip_suffix('\n').map_or(&*text, |line| line.strip_suffix('\r').unwrap_or(line));
    Ok(line.trim_start_matches('\u{feff}').to_owned())
}

/// Ctrl-C and, on Unix, SIGTERM. They are caught from the moment this is made.
pub struct Signals {
    #[cfg(unix)]
    caught: [tokio::signal::unix::Signal; 2],
}

impl Signals {
    #[cfg(unix)]
    pub fn catch() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self { caught: [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?] })
    }

    #[cfg(unix)]
    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.caught;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }

    #[cfg(not(unix))]
    pub fn catch() -> io::Result<Self> {
        Ok(Self {})
    }

    #[cfg(not(unix))]
    pub async fn next(&mut self) {
        if tokio::signal::ctrl_c().await.is_err() {
            std::future::pending().await
        }
    }
}

/// A flag that the first signal sets. The second exits at once, which is just as safe.
pub fn stop_flag() -> Result<Arc<AtomicBool>, Failure> {
    let (flag, mut signals) = (Arc::new(AtomicBool::new(false)), Signals::catch()?);
    let raised = flag.clone();
    tokio::spawn(async move {
        signals.next().await;
        raised.store(true, Ordering::Relaxed);
        tell("stopping after this batch; press Ctrl-C again to stop now");
        signals.next().await;
        std::process::exit(1);
    });
    Ok(flag)
}
