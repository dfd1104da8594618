//! Deletes what has been kept for its time: results, temporary keys, unfinished uploads, and programs with no job.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use object_store::ObjectMeta;
use object_store::path::Path;

use super::jobs::{Ending, JobId, Order};
use super::problem::Outcome;
use super::state::State;
use super::tenant::{Tenant, name_in};
use crate::protocol::{Name, StoredPart};

/// However short a time things are kept, what may still be on its way stays this long.
const LEAST_AGE: Duration = Duration::from_secs(600);

fn is_older(time: SystemTime, age: Duration) -> bool {
    time.elapsed().is_ok_and(|own| own > age)
}

fn are_older(objects: &[ObjectMeta], age: Duration) -> bool {
    objects.iter().all(|own| is_older(own.last_modified.into(), age))
}

/// What jobs that have not ended need.
#[derive(Default)]
struct Needed {
    programs: HashSet<Name>,
    keys: HashSet<Name>,
    uploads: HashSet<Name>,
}

impl State {
    async fn sweep_jobs(&self, tenant: Tenant, needed: &mut Needed) -> Outcome<()> {
        for name in self.store.children(&tenant.jobs()).await?.iter().filter_map(|own| name_in(own, 0)) {
            let (id, objects) = (JobId(tenant, name), self.store.list(&tenant.job(name)).await?);
            let (order, ending) = (
                self.store.read::<Order>(&id.order()).await?,
                self.store.read::<Ending>(&id.ending()).await?,
            );
            match (order, ending) {
                (Some(order), None) => {
                    needed.programs.insert(order.version);
                    needed.keys.insert(order.key);
                    needed.uploads.insert(name);
                    // On a full disk this fails, and the sweep must go on.
                    drop(self.resubmitted(id).await);
                }
                (Some(_), Some(_)) if are_older(&objects, self.config.keep) => self.delete_job(id).await?,
                (None, _) if are_older(&objects, LEAST_AGE) => {
                    // Only these, as its order may be on its way.
                    for object in &objects {
                        self.store.delete(&object.location).await?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn sweep_keys(&self, tenant: Tenant, needed: &mut Needed) -> Outcome<()> {
        for object in self.store.list(&tenant.key_sets()).await? {
            let Some((key, part)) = name_in(&object.location, 1).zip(name_in(&object.location, 0)) else {
                continue;
            };
            let Some(stored) = self.store.read::<StoredPart>(&object.location).await? else { continue };
            if stored.is_temporary
                && are_older(&[object], self.config.keep.max(LEAST_AGE))
                && !needed.keys.contains(&key)
            {
                self.delete_key_part(tenant, key, part).await?;
            } else {
                needed.uploads.insert(stored.file.upload);
            }
        }
        Ok(())
    }

    /// The prefixes beneath one that are old, and are not among those `needed`.
    async fn sweep_blobs(&self, prefix: &Path, needed: &HashSet<Name>) -> Outcome<()> {
        for blob in self.store.children(prefix).await? {
            let is_needed = name_in(&blob, 0).is_none_or(|name| needed.contains(&name));
            let objects = if is_needed { Vec::new() } else { self.store.list(&blob).await? };
            for object in objects.iter().filter(|_| are_older(&objects, self.config.keep.max(LEAST_AGE))) {
                self.store.delete(&object.location).await?;
            }
        }
        Ok(())
    }

    async fn sweep_tenant(&self, tenant: Tenant, needed: &mut Needed) -> Outcome<()> {
        self.sweep_jobs(tenant, needed).await?;
        self.sweep_keys(tenant, needed).await?;
        self.sweep_blobs(&tenant.uploads(), &std::mem::take(&mut needed.uploads)).await
    }

    /// Trouble with one tenant does not stop the others'.
    pub(super) async fn sweep(&self) -> Outcome<()> {
        let (mut needed, mut knows_all) = (Needed::default(), true);
        for name in self.store.children(&"tenants".into()).await?.iter().filter_map(|own| name_in(own, 0)) {
            knows_all &= self.sweep_tenant(Tenant(name), &mut needed).await.is_ok();
        }
        if knows_all {
            self.sweep_blobs(&"programs".into(), &needed.programs).await?;
        }
        let folder = self.store.folder.clone();
        Ok(tokio::task::spawn_blocking(move || folder.iter().for_each(|own| tidy(own))).await?)
    }
}

/// Removes a folder's empty folders, and the half-written files that a killed process left, which no listing shows.
fn tidy(folder: &std::path::Path) {
    let entries = ["tenants", "queue", "programs"]
        .map(|own| walkdir::WalkDir::new(folder.join(own)).contents_first(true));
    for entry in entries.into_iter().flatten().flatten() {
        let is_old = entry
            .metadata()
            .ok()
            .and_then(|own| own.modified().ok())
            .is_some_and(|time| is_older(time, LEAST_AGE));
        // A folder that is not empty stays, and so does whatever fails to go.
        if is_old && entry.file_type().is_dir() {
            drop(std::fs::remove_dir(entry.path()));
        } else if is_old && entry.file_name().to_string_lossy().contains('#') {
            drop(std::fs::remove_file(entry.path()));
        }
    }
}
