//! A tenant's sets of keys, each under the name of its secret key.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State as Shared};
use axum::http::StatusCode;
use axum::{Extension, Json};
use vulkhe_program::serving::most_stored_bytes;

use super::{body, uploads};
use crate::protocol::{Code, KeyPart, Name, StoredPart};
use crate::server::problem::Outcome;
use crate::server::state::State;
use crate::server::tenant::{Tenant, name_in};

/// Your sets of keys
#[utoipa::path(get, path = "/keys", responses((status = 200, description = "Their names", body = [Name])))]
pub(super) async fn list_keys(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
) -> Outcome<Json<Vec<Name>>> {
    let parts = state.store.list(&tenant.key_sets()).await?;
    let mut names: Vec<Name> = parts.iter().filter_map(|own| name_in(&own.location, 1)).collect();
    names.dedup();
    Ok(Json(names))
}

/// Deletes a set of keys, for all models
#[utoipa::path(delete, path = "/keys/{key}", params(("key" = Name, Path)), responses((status = 204, description = "You have none of that name now")))]
pub(super) async fn delete_keys(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path(key): Path<Name>,
) -> Outcome<StatusCode> {
    for part in
        state.store.list(&tenant.key_set(key)).await?.iter().filter_map(|own| name_in(&own.location, 0))
    {
        state.delete_key_part(tenant, key, part).await?;
    }
    state.quota.recount(tenant);
    let forget = move || state.memory.retain(|_, tag| tag.is_none_or(|own| (own.0, own.1) != (tenant, key)));
    Ok(tokio::task::spawn_blocking(forget).await.map(|()| StatusCode::NO_CONTENT)?)
}

/// The parts of a set of keys that a model needs
#[utoipa::path(
    get, path = "/models/{model}/keys/{key}", params(("model" = String, Path), ("key" = Name, Path)),
    responses((status = 200, description = "Each with whether it is stored", body = [KeyPart]))
)]
pub(super) async fn list_key_parts(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, key)): Path<(String, Name)>,
) -> Outcome<Json<Vec<KeyPart>>> {
    state.key_parts(tenant, &*state.models.get(&model)?, key).await.map(Json)
}

/// Makes an upload a part of a set of keys
///
/// A part that is there stays as it is. Its contents are checked when a run first needs them.
#[utoipa::path(
    put, path = "/models/{model}/keys/{key}/{part}", params(("model" = String, Path), ("key" = Name, Path), ("part" = Name, Path)),
    request_body = StoredPart, responses((status = 204, description = "It is stored"))
)]
pub(super) async fn put_key_part(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, key, part)): Path<(String, Name, Name)>,
    body: Body,
) -> Outcome<StatusCode> {
    let (model, stored) = (state.models.get(&model)?, body::json::<StoredPart>(&state, body).await?);
    let needed = model.parts.iter().find(|own| own.name == part.0);
    let needed = needed
        .ok_or_else(|| Code::OtherProgram.because("the model needs no such part; get its interface again"))?;
    body::check_size(stored.file.bytes, "the part", needed.most_file_bytes())?;
    uploads::check_whole(&state, tenant, stored.file).await?;
    let _charge = state.quota.charge(&state.store, tenant, 0).await?;
    state.store.create(&tenant.key_part(key, part), &stored).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Makes an upload the stored inputs of a client
///
/// They take the place of any earlier ones, for jobs that wait too, and are deleted with its keys.
#[utoipa::path(
    put, path = "/models/{model}/stored/{key}", params(("model" = String, Path), ("key" = Name, Path)),
    request_body = StoredPart, responses((status = 204, description = "They are stored"))
)]
pub(super) async fn put_stored_inputs(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, key)): Path<(String, Name)>,
    body: Body,
) -> Outcome<StatusCode> {
    let (model, stored) = (state.models.get(&model)?, body::json::<StoredPart>(&state, body).await?);
    if model.interface.stored_inputs().len() == 0 {
        return Err(Code::Conflict.because("the model has no stored inputs; get its interface again"));
    }
    body::check_size(stored.file.bytes, "the file", most_stored_bytes(&model.interface))?;
    uploads::check_whole(&state, tenant, stored.file).await?;
    let _charge = state.quota.charge(&state.store, tenant, 0).await?;
    // The earlier upload is left for the sweep, since a run may be reading it.
    state.store.write(&tenant.key_part(key, model.summary.interface), &stored).await?;
    Ok(StatusCode::NO_CONTENT)
}
