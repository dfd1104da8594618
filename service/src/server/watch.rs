//! What a service does by the clock.

use std::sync::Arc;
use std::time::Duration;

use super::models::stamp;
use super::state::State;

/// Between looks at the programs and the tokens. Polling also works on network disks and mounted volumes.
const POLL: Duration = Duration::from_millis(500);

impl State {
    pub(super) async fn refresh_models(self: &Arc<Self>) -> std::io::Result<()> {
        let state = Arc::clone(self);
        let refresh = move || {
            state.models.refresh(&state.config, |model| state.memory.check_fits(model))?;
            let served = state.models.all();
            state.memory.retain(|version, _| served.iter().any(|own| own.version == version));
            Ok(())
        };
        self.for_files.next().await.run(refresh).await.map_err(std::io::Error::other)?
    }

    pub(super) async fn watch_files(self: Arc<Self>) {
        let (mut tokens, mut was_readable) = (None, true);
        loop {
            tokio::time::sleep(POLL).await;
            let refreshed = self.refresh_models().await;
            if let (Err(error), true) = (&refreshed, was_readable) {
                log::warn!("the models stay as they were, as their folder cannot be read: {error}");
            }
            was_readable = refreshed.is_ok();
            let Some(path) = &self.config.tokens else { continue };
            if std::mem::replace(&mut tokens, stamp(path)) != tokens {
                self.gate
                    .reload(path)
                    .unwrap_or_else(|error| log::warn!("the tokens stay as they were: {error}"));
            }
        }
    }

    pub(super) async fn sweep_regularly(self: Arc<Self>) {
        loop {
            tokio::time::sleep(
                (self.config.keep / 4).clamp(Duration::from_secs(1), Duration::from_secs(600)),
            )
            .await;
            // Storage logs its own failures, and the next sweep tries again.
            drop(self.sweep().await);
        }
    }
}
