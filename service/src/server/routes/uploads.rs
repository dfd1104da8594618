//! Files that arrive block by block, in any order and at any replica.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Query, State as Shared};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;

use super::body::{self, File};
use crate::protocol::{BLOCK_BYTES, Code, Name, Upload};
use crate::server::problem::Outcome;
use crate::server::state::State;
use crate::server::tenant::Tenant;

pub(super) async fn check_whole(
    state: &State,
    tenant: Tenant,
    Upload { upload, bytes }: Upload,
) -> Outcome<()> {
    let lacking = || {
        Code::UploadIncomplete
            .because(format!("the upload's blocks do not come to {bytes} bytes; send them all"))
    };
    state.store.is_whole(&tenant.upload(upload), bytes).await?.then_some(()).ok_or_else(lacking)
}

/// The blocks of an upload that have arrived
#[utoipa::path(get, path = "/uploads/{upload}", params(("upload" = Name, Path)), responses((status = 200, description = "Their numbers", body = [u64])))]
pub(super) async fn list_blocks(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path(upload): Path<Name>,
) -> Outcome<Json<Vec<u64>>> {
    let blocks = state.store.list(&tenant.upload(upload)).await?;
    Ok(Json(blocks.iter().filter_map(|own| own.location.filename()?.parse().ok()).collect()))
}

#[derive(Deserialize)]
pub(super) struct Check {
    hash: Option<Name>,
}

/// Sends a block of a request, of rows, of stored inputs, or of a part of a client's keys
///
/// All but the last have the model's `block_bytes`. One that has arrived before stays as it is.
#[utoipa::path(
    put, path = "/models/{model}/uploads/{upload}/{block}",
    params(
        ("model" = String, Path), ("upload" = Name, Path), ("block" = u16, Path, maximum = 65535, description = "From 0"),
        ("hash" = Option<Name>, Query, description = "The first half of the block's BLAKE3, to be checked"),
    ),
    request_body(content = File, content_type = "application/octet-stream"),
    responses((status = 204, description = "It is stored"))
)]
pub(super) async fn put_block(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, upload, block)): Path<(String, Name, u16)>,
    Query(Check { hash }): Query<Check>,
    body: Body,
) -> Outcome<StatusCode> {
    let (limit, bytes) =
        (state.models.get(&model)?.most_upload_bytes(), body::length(&body, "a block", BLOCK_BYTES)?);
    body::check_size(u64::from(block) * BLOCK_BYTES + bytes, "the upload", limit)?;
    let _charge = state.quota.charge(&state.store, tenant, bytes).await?;
    let (file, found) = body::spool(&state, body).await?;
    if hash.is_some_and(|own| own != found) {
        return Err(Code::Damaged.because("the block does not have that hash; send it again"));
    }
    state.store.put_blocks(&tenant.upload(upload), block.into(), file, bytes).await?;
    Ok(StatusCode::NO_CONTENT)
}
