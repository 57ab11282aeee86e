//! Why a unique column changes in one transaction, and not in batches.

/// What `--allow` calls choosing that.
pub(crate) const WAITING_WRITES: &str = "waiting-writes";

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum AtOnce {
    #[error("batches would show the order of its plaintext")]
    Plaintext,
    #[error("only an online rotation moves it in batches")]
    NoRotation,
    #[error("`--allow {WAITING_WRITES}` asks for that")]
    Requested,
    #[error("the run is inside a transaction")]
    InTransaction,
    #[error("a lock does not reach the cluster's other nodes")]
    Cluster,
    #[error("tables inherit it")]
    Inherited,
    #[error("`--repair` changes values, and with them their order")]
    Repair,
    #[error("its values are not all in one known form")]
    Mixed,
    #[error("an unfinished rotation was taking it to another key or padding")]
    OtherMove,
    #[error("instance {0} is of an earlier release, which cannot follow batches")]
    EarlierRelease(String),
    #[error("no index begins with it, and none could be built ({0})")]
    NoIndex(String),
}
