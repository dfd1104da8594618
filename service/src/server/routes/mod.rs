//! The routes, from which the OpenAPI document is made too.

mod additions;
mod body;
mod collections;
mod jobs;
mod keys;
mod layers;
mod models;
mod runs;
mod searches;
mod uploads;

use std::sync::Arc;

use axum::extract::State as Shared;
use axum::http::header;
use axum::response::IntoResponse;
use axum::{Router, middleware, routing};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{ContentBuilder, OpenApi, Ref, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::state::State;
use crate::protocol::{Name, Problem};

#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "vulkhe",
        description = "Runs models on encrypted records. Any answer of 429 or 503 has `Retry-After`."
    ),
    components(schemas(Name, Problem))
)]
struct Document;

/// Whether it is ready
#[utoipa::path(get, path = "/healthz", security(), responses((status = 200, description = "It is", body = String)))]
async fn health() -> &'static str {
    "ok\n"
}

/// Counts for Prometheus
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "In OpenMetrics' text", body = String, content_type = "application/openmetrics-text")))]
async fn metrics(Shared(state): Shared<Arc<State>>) -> impl IntoResponse {
    let text = state.metrics.text(state.memory.counts(), state.memory.budget, state.gate.short_runs());
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

/// Adds what all routes share: their problems, and the token if they need one.
fn completed(mut document: OpenApi, needs_token: bool) -> OpenApi {
    let content = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
    let problem =
        ResponseBuilder::new().description("A problem").content("application/json", content).build();
    for item in document.paths.paths.values_mut() {
        for operation in
            [&mut item.get, &mut item.put, &mut item.post, &mut item.delete].into_iter().flatten()
        {
            operation
                .responses
                .responses
                .extend(["4XX", "5XX"].map(|range| (range.to_owned(), problem.clone().into())));
        }
    }
    if let Some(components) = document.components.as_mut().filter(|_| needs_token) {
        components.add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
        document.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
    }
    document
}

pub(super) fn router(state: &Arc<State>) -> Router {
    let (router, document) = OpenApiRouter::with_openapi(<Document as utoipa::OpenApi>::openapi())
        .routes(routes!(metrics))
        .routes(routes!(models::list_models))
        .routes(routes!(models::get_model))
        .routes(routes!(models::get_interface))
        .routes(routes!(uploads::list_blocks))
        .routes(routes!(uploads::put_block))
        .routes(routes!(keys::list_keys))
        .routes(routes!(keys::delete_keys))
        .routes(routes!(keys::list_key_parts))
        .routes(routes!(keys::put_key_part))
        .routes(routes!(keys::put_stored_inputs))
        .routes(routes!(
            collections::open_collection,
            collections::get_collection,
            collections::delete_collection
        ))
        .routes(routes!(collections::get_public_key))
        .routes(routes!(collections::get_total))
        .routes(routes!(collections::list_results))
        .routes(routes!(additions::add))
        .routes(routes!(searches::search))
        .routes(routes!(searches::remove_rows))
        .routes(routes!(runs::run))
        .routes(routes!(runs::submit_job))
        .routes(routes!(jobs::list_jobs))
        .routes(routes!(jobs::get_job, jobs::delete_job))
        .routes(routes!(jobs::get_reply))
        .route_layer(middleware::from_fn_with_state(Arc::clone(state), layers::admit))
        .routes(routes!(health))
        .split_for_parts();
    let document = axum::Json(completed(document, state.config.tokens.is_some()));
    router
        .route("/openapi.json", routing::get(async || document))
        .layer(middleware::from_fn_with_state(Arc::clone(state), layers::observe))
        .with_state(Arc::clone(state))
}
