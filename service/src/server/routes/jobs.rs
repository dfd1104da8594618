//! A tenant's jobs, and their replies.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Query, State as Shared};
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use serde::Deserialize;

use super::body::{File, binary};
use crate::protocol::{Code, Job, Name};
use crate::server::jobs::{Ending, JobId, unknown_job};
use crate::server::problem::Outcome;
use crate::server::state::State;
use crate::server::tenant::{Tenant, name_in};

/// Your jobs
#[utoipa::path(get, path = "/jobs", responses((status = 200, description = "Their names", body = [Name])))]
pub(super) async fn list_jobs(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
) -> Outcome<Json<Vec<Name>>> {
    let objects = state.store.list(&tenant.jobs()).await?;
    let orders = objects.iter().filter(|own| own.location.filename() == Some("order"));
    Ok(Json(orders.filter_map(|own| name_in(&own.location, 1)).collect()))
}

/// How far a job is
#[utoipa::path(get, path = "/jobs/{job}", params(("job" = Name, Path)), responses((status = 200, description = "The job", body = Job)))]
pub(super) async fn get_job(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path(job): Path<Name>,
) -> Outcome<Json<Job>> {
    state.job(JobId(tenant, job)).await?.map(Json).ok_or_else(unknown_job)
}

/// Cancels a job, and deletes its request and its reply
#[utoipa::path(delete, path = "/jobs/{job}", params(("job" = Name, Path)), responses((status = 204, description = "It has gone")))]
pub(super) async fn delete_job(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path(job): Path<Name>,
) -> Outcome<StatusCode> {
    let id = JobId(tenant, job);
    state.store.has(&id.order()).await?.then_some(()).ok_or_else(unknown_job)?;
    state.delete_job(id).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
pub(super) struct Start {
    #[serde(default)]
    offset: u64,
}

/// The reply of a job that is done
#[utoipa::path(
    get, path = "/jobs/{job}/reply", params(("job" = Name, Path), ("offset" = Option<u64>, Query, description = "The bytes to leave out")),
    responses((status = 200, description = "Its file", body = File, content_type = "application/octet-stream"))
)]
pub(super) async fn get_reply(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path(job): Path<Name>,
    Query(Start { offset }): Query<Start>,
) -> Outcome<Response> {
    let id = JobId(tenant, job);
    state.store.has(&id.order()).await?.then_some(()).ok_or_else(unknown_job)?;
    match state.store.read(&id.ending()).await? {
        Some(Ending::Done { reply_bytes, .. }) if offset > reply_bytes => Err(Code::Malformed
            .because(format!("the offset is {offset}, and the reply has {reply_bytes} bytes; give less"))),
        Some(Ending::Done { attempt, reply_bytes }) => {
            let stream = state.store.stream(id.reply(attempt), offset, reply_bytes);
            Ok(binary(Body::from_stream(stream), reply_bytes - offset))
        }
        Some(Ending::Failed(problem)) => Err(problem),
        None => Err(Code::NotFinished.because("the job is not done; ask for its progress")),
    }
}
