//! Notices that the configuration file has changed.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::time::timeout;

use crate::config::Config;

/// A change counts once the file has stayed the same for this long, so that a half-written one is not read.
const LOOK: Duration = Duration::from_millis(700);

/// What differs when a file is rewritten, replaced, or swapped behind a link as a ConfigMap is.
type Stamp = Option<(u64, u64, i64, i64)>;

type Loader = Box<dyn Fn(&Path) -> anyhow::Result<Config>>;

/// The configuration's file, and how to read it.
pub struct Source {
    file: PathBuf,
    loader: Loader,
    loaded: Stamp,
}

impl Source {
    pub fn file(file: PathBuf, loader: impl Fn(&Path) -> anyhow::Result<Config> + 'static) -> Self {
        Self { file, loader: Box::new(loader), loaded: None }
    }

    pub fn load(&mut self) -> anyhow::Result<Config> {
        self.loaded = self.stamp();
        (self.loader)(&self.file)
    }

    /// Loads it once it has changed, or on a hangup.
    pub(super) async fn next(&mut self, hangups: &mut Signal) -> anyhow::Result<Config> {
        let mut last = self.loaded;
        while timeout(LOOK, hangups.recv()).await.is_err() {
            let now = self.stamp();
            if std::mem::replace(&mut last, now) == now && now != self.loaded {
                break;
            }
        }
        self.load()
    }

    fn stamp(&self) -> Stamp {
        let file = std::fs::metadata(&self.file).ok()?;
        Some((file.ino(), file.len(), file.mtime(), file.mtime_nsec()))
    }
}
