//! What is served.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State as Shared};
use axum::response::Response;

use super::body::{File, binary};
use crate::protocol::Model;
use crate::server::problem::Outcome;
use crate::server::state::State;

/// The models
#[utoipa::path(get, path = "/models", responses((status = 200, description = "By name", body = [Model])))]
pub(super) async fn list_models(Shared(state): Shared<Arc<State>>) -> Json<Vec<Model>> {
    Json(state.models.all().iter().map(|own| own.summary.clone()).collect())
}

/// A model, and its limits
#[utoipa::path(get, path = "/models/{model}", params(("model" = String, Path)), responses((status = 200, description = "The model", body = Model)))]
pub(super) async fn get_model(
    Shared(state): Shared<Arc<State>>,
    Path(model): Path<String>,
) -> Outcome<Json<Model>> {
    Ok(Json(state.models.get(&model)?.summary.clone()))
}

/// All that a client needs of a model
#[utoipa::path(
    get, path = "/models/{model}/interface", params(("model" = String, Path)),
    responses((status = 200, description = "The interface's file", body = File, content_type = "application/octet-stream"))
)]
pub(super) async fn get_interface(
    Shared(state): Shared<Arc<State>>,
    Path(model): Path<String>,
) -> Outcome<Response> {
    let file = state.models.get(&model)?.interface_file.clone();
    Ok(binary(file.clone().into(), file.len() as u64))
}
