//! Opening, reading and deleting a collection.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State as Shared};
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use vulkhe_program::serving::most_public_key_bytes;

use super::body::{self, File};
use crate::protocol::{Collection, Name, SERVERS_OWN};
use crate::server::collections::summary_of;
use crate::server::jobs::JobId;
use crate::server::problem::Outcome;
use crate::server::state::State;
use crate::server::tenant::{Tenant, name_in};

/// Opens a collection, with a client's public key
///
/// Any token's holder can then add to it. Opening it again with the same key changes nothing.
#[utoipa::path(
    put, path = "/models/{model}/collections/{collection}", params(("model" = String, Path), ("collection" = String, Path)),
    request_body(content = File, content_type = "application/octet-stream"),
    responses((status = 204, description = "It is open"))
)]
pub(super) async fn open_collection(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, name)): Path<(String, String)>,
    body: Body,
) -> Outcome<StatusCode> {
    let model = state.models.get(&model)?;
    let bytes = body::length(&body, "the public key", most_public_key_bytes(&model.interface))?;
    let _charge = state.quota.charge(&state.store, tenant, bytes).await?;
    let (file, own) = (body::rewound(&state, body).await?, Arc::clone(&state));
    state.on_worker(tenant, move || own.open_collection(tenant, &model, &name, file)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// How much a collection holds
#[utoipa::path(get, path = "/models/{model}/collections/{collection}", params(("model" = String, Path), ("collection" = String, Path)), responses((status = 200, description = "Its counts", body = Collection)))]
pub(super) async fn get_collection(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, name)): Path<(String, String)>,
) -> Outcome<Json<Collection>> {
    if name == SERVERS_OWN {
        let (model, own) = (state.models.get(&model)?, Arc::clone(&state));
        return state.on_worker(tenant, move || summary_of(&own.own_index(&model)?)).await.map(Json);
    }
    let collection = state.collection(&model, &name).await?;
    state.on_worker(tenant, move || collection.summary()).await.map(Json)
}

/// Deletes your collection, and all that was added to it
#[utoipa::path(delete, path = "/models/{model}/collections/{collection}", params(("model" = String, Path), ("collection" = String, Path)), responses((status = 204, description = "There is none of that name now")))]
pub(super) async fn delete_collection(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, name)): Path<(String, String)>,
) -> Outcome<StatusCode> {
    state.delete_collection(tenant, &model, &name).await.map(|()| StatusCode::NO_CONTENT)
}

/// The public key that senders encrypt with
#[utoipa::path(
    get, path = "/models/{model}/collections/{collection}/key", params(("model" = String, Path), ("collection" = String, Path)),
    responses((status = 200, description = "Its file", body = File, content_type = "application/octet-stream"))
)]
pub(super) async fn get_public_key(
    Shared(state): Shared<Arc<State>>,
    Path((model, name)): Path<(String, String)>,
) -> Outcome<Response> {
    let own = state.collection(&model, &name).await?;
    Ok(body::binary(Body::from_stream(state.store.stream(own.key_blob(), 0, own.key_bytes)), own.key_bytes))
}

/// Your total so far
#[utoipa::path(
    get, path = "/models/{model}/collections/{collection}/total", params(("model" = String, Path), ("collection" = String, Path)),
    responses((status = 200, description = "Its file", body = File, content_type = "application/octet-stream"))
)]
pub(super) async fn get_total(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, name)): Path<(String, String)>,
) -> Outcome<Response> {
    let collection = state.collection(&model, &name).await?.owned_by(tenant)?;
    let file = move || {
        let mut bytes = Vec::new();
        Ok(collection.total()?.1.write_to(&mut bytes).map(|()| bytes)?)
    };
    state.on_worker(tenant, file).await.map(body::whole)
}

/// Your jobs that senders' requests to a program have made
#[utoipa::path(get, path = "/models/{model}/collections/{collection}/jobs", params(("model" = String, Path), ("collection" = String, Path)), responses((status = 200, description = "Those that are still kept", body = [Name])))]
pub(super) async fn list_results(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, name)): Path<(String, String)>,
) -> Outcome<Json<Vec<Name>>> {
    let (collection, mut kept) = (state.collection(&model, &name).await?.owned_by(tenant)?, Vec::new());
    for object in state.store.list(&collection.jobs()).await? {
        match name_in(&object.location, 0) {
            Some(job) if state.store.has(&JobId(tenant, job).order()).await? => kept.push(job),
            _ => {}
        }
    }
    Ok(Json(kept))
}
