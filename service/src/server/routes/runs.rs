//! Requests, which are answered at once or become jobs.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek};
use std::ops::ControlFlow;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State as Shared};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use tokio_util::io::ReaderStream;
use tokio_util::sync::CancellationToken;
use vulkhe_program::serving::key_of_request;

use super::{body, uploads};
use crate::protocol::{Code, Job, Name, Upload};
use crate::server::jobs::JobId;
use crate::server::models::Model;
use crate::server::problem::Outcome;
use crate::server::state::State;
use crate::server::tenant::Tenant;

const BUFFER_BYTES: usize = 1 << 16;
/// Enough for the names that a request begins with.
pub(super) const FRONT_BYTES: u64 = 256;

fn accepted(job: Job) -> Response {
    // Relative, since a proxy may serve it under a prefix.
    (StatusCode::ACCEPTED, [(header::LOCATION, format!("../../jobs/{}", job.job))], Json(job)).into_response()
}

fn key_of(model: &Model, mut request: &File) -> Outcome<Name> {
    request.rewind()?;
    let key = key_of_request(&model.interface, request)?;
    Ok(request.rewind().map(|()| Name(key))?)
}

async fn at_once(state: &Arc<State>, tenant: Tenant, model: Arc<Model>, body: Body) -> Outcome<Response> {
    let _place = state.gate.queue_up(tenant, &state.config)?;
    let (request, _) = body::spool(state, body).await?;
    let keys = state.keys_tag(tenant, &model, key_of(&model, &request)?).await?;
    // The run stops if its caller leaves.
    let (own, has_left) = (Arc::clone(state), CancellationToken::new());
    let _waiting = has_left.clone().drop_guard();
    let run = move || -> Outcome<(u64, File)> {
        let mut reply = own.store.scratch()?;
        let streams =
            (BufReader::with_capacity(BUFFER_BYTES, request), BufWriter::with_capacity(BUFFER_BYTES, &reply));
        own.run(&model, keys, streams, |_| {
            if has_left.is_cancelled() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        let bytes = reply.stream_position()?;
        Ok(reply.rewind().map(|()| (bytes, reply))?)
    };
    let (bytes, reply) = state.for_short_runs.next().await.run(run).await??;
    Ok(body::binary(
        Body::from_stream(ReaderStream::with_capacity(tokio::fs::File::from_std(reply), BUFFER_BYTES)),
        bytes,
    ))
}

pub(super) fn most_reply_bytes(model: &Model, request_bytes: u64) -> u64 {
    model.packs(request_bytes).saturating_mul(model.pack_bytes.most_reply)
}

/// Runs a request
///
/// One of more than the model's `most_packs_at_once` becomes a job. Sending a request twice does no harm.
#[utoipa::path(
    post, path = "/models/{model}/run", params(("model" = String, Path)),
    request_body(content = body::File, content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The reply's file", body = body::File, content_type = "application/octet-stream"),
        (status = 202, description = "It is stored, as this job", body = Job),
    )
)]
pub(super) async fn run(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path(model): Path<String>,
    body: Body,
) -> Outcome<Response> {
    let model = state.models.get(&model)?;
    model.program()?;
    let bytes = body::length(&body, "the request", model.summary.most_request_bytes)?;
    state.memory.check_fits(&model)?;
    if model.packs(bytes) <= model.summary.most_packs_at_once {
        return at_once(&state, tenant, model, body).await;
    }
    state.check_queue(tenant).await?;
    let _charge = state
        .quota
        .charge(&state.store, tenant, most_reply_bytes(&model, bytes).saturating_add(bytes))
        .await?;
    let (request, hash) = body::spool(&state, body).await?;
    // One request may serve several models, or versions of one.
    let upload = blake3::hash([hash.0, model.version.0].as_flattened()).into();
    if let Some(job) = state.resubmitted(JobId(tenant, upload)).await? {
        return Ok(accepted(job));
    }
    let key = key_of(&model, &request)?;
    state.check_keys(tenant, &model, key).await?;
    state.store.put_blocks(&tenant.upload(upload), 0, request, bytes).await?;
    state.submit(tenant, &model, key, Upload { upload, bytes }).await.map(accepted)
}

/// Makes an upload a job
///
/// The job has the upload's name, so submitting it twice gives the same one, with the model as it was the first time.
#[utoipa::path(
    post, path = "/models/{model}/jobs", params(("model" = String, Path)), request_body = Upload,
    responses((status = 202, description = "It is stored, as this job", body = Job))
)]
pub(super) async fn submit_job(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path(model): Path<String>,
    body: Body,
) -> Outcome<Response> {
    let (model, request) = (state.models.get(&model)?, body::json::<Upload>(&state, body).await?);
    model.program()?;
    body::check_size(request.bytes, "the request", model.summary.most_request_bytes)?;
    if let Some(job) = state.resubmitted(JobId(tenant, request.upload)).await? {
        let taken = || {
            Code::OtherProgram
                .because(format!("this upload is a job of {}; upload it under another name", job.model))
        };
        return if job.model == model.summary.name { Ok(accepted(job)) } else { Err(taken()) };
    }
    state.memory.check_fits(&model)?;
    state.check_queue(tenant).await?;
    uploads::check_whole(&state, tenant, request).await?;
    let front = state.store.front(&tenant.upload(request.upload), request.bytes.min(FRONT_BYTES)).await?;
    let key = Name(key_of_request(&model.interface, &front[..])?);
    state.check_keys(tenant, &model, key).await?;
    let _charge = state.quota.charge(&state.store, tenant, most_reply_bytes(&model, request.bytes)).await?;
    state.submit(tenant, &model, key, request).await.map(accepted)
}
