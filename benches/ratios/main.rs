//! The ratios of `docs/performance.md`, each side measured in the same run. `benches/run` starts it.
//!
//! Arguments name the parts to run. `BENCH_BACKENDS`, `BENCH_ROWS` and `BENCH_ROUNDS` narrow a run.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod checked;
mod ciphers;
mod erasure;
mod files;
mod latency;
mod orm;
mod rotation;
mod search;
mod stalls;
mod start_up;
mod workload;

use std::env;
use std::time::Instant;

fn setting(name: &str, default: usize) -> usize {
    env::var(name).map_or(default, |value| value.parse().expect(name))
}

fn rounds() -> usize {
    setting("BENCH_ROUNDS", 3)
}

fn rows() -> usize {
    setting("BENCH_ROWS", 1_000_000)
}

fn quantile(mut samples: Vec<f64>, fraction: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * fraction).round() as usize]
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    quantile(samples.into_iter().collect(), 0.5)
}

async fn seconds<T>(work: impl Future<Output = T>) -> f64 {
    let started = Instant::now();
    std::hint::black_box(work.await);
    started.elapsed().as_secs_f64()
}

/// Times two steps, `turns` times each. Which goes first alternates.
async fn compare<A, B>(
    title: &str,
    turns: usize,
    base: impl AsyncFn(usize) -> A,
    ours: impl AsyncFn(usize) -> B,
) {
    let mut samples = [Vec::new(), Vec::new()];
    for turn in 0..turns {
        for side in [turn % 2, (turn + 1) % 2] {
            samples[side].push(if side == 0 {
                seconds(base(turn)).await
            } else {
                seconds(ours(turn)).await
            });
        }
    }
    let [base, ours] = samples.map(|side| median(side) * 1000.0);
    println!("  {title}: {ours:.3} ms against {base:.3} ms = {:.2}x", ours / base);
}

fn main() {
    for part in env::args().skip(1).filter(|argument| !argument.starts_with('-')) {
        let runtime = || tokio::runtime::Runtime::new().unwrap();
        match part.as_str() {
            "ciphers" => ciphers::measure(),
            "files" => runtime().block_on(files::measure()),
            "scopes" => runtime().block_on(start_up::scopes()),
            _ => on_each_database(&part),
        }
    }
}

fn on_each_database(part: &str) {
    let backends = env::var("BENCH_BACKENDS").unwrap_or("sqlite postgres mysql".into());
    for backend in backends.split_whitespace() {
        if backend != "sqlite"
            && env::var_os(format!("DBCRYPT_TEST_{}_URL", backend.to_uppercase())).is_none()
        {
            println!("{part} on {backend}: not run, since its URL is not set");
            continue;
        }
        println!("{part} on {backend}");
        dbcrypt_test_support::run(backend, async |db| match part {
            "large" => rotation::large(&db).await,
            "encrypt" => rotation::encrypt(&db).await,
            "start-up" => start_up::measure(&db).await,
            "small" => rotation::small(&db).await,
            "scale" => rotation::scale(&db).await,
            "latency" => latency::measure(&db).await,
            "stalls" => stalls::measure(&db).await,
            "checked" => checked::measure(&db).await,
            "search" => search::measure(&db).await,
            "erasure" => erasure::measure(&db).await,
            "recommended" => orm::recommended(&db).await,
            "bulk" => orm::against_release(&db).await,
            "orm" => orm::measure(&db).await,
            other => panic!("no part is called {other}"),
        });
    }
}
