//! Queries to an index, and removals from it.

use std::ops::ControlFlow;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Query as Options, State as Shared};
use axum::response::Response;
use axum::{Extension, Json};
use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use vulkhe_program::serving::{key_of_query, most_public_key_bytes};
use vulkhe_program::similarity::Query;

use super::body::{self, File};
use crate::protocol::{Name, Removal, SERVERS_OWN};
use crate::server::problem::Outcome;
use crate::server::state::State;
use crate::server::tenant::Tenant;

#[derive(Deserialize)]
pub(super) struct Shard {
    shard: Option<u16>,
    shards: Option<u16>,
}

/// Searches your index, or the server's own
///
/// The collection `server` is the latter. A large index is searched in shards, whose answers the client joins.
#[utoipa::path(
    post, path = "/models/{model}/collections/{collection}/search",
    params(
        ("model" = String, Path), ("collection" = String, Path),
        ("shard" = Option<u16>, Query, maximum = 65535, description = "From 0"),
        ("shards" = Option<u16>, Query, maximum = 65535, description = "1 by default"),
    ),
    request_body(content = File, content_type = "application/octet-stream"),
    responses((status = 200, description = "The answer's file", body = File, content_type = "application/octet-stream"))
)]
pub(super) async fn search(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, name)): Path<(String, String)>,
    Options(Shard { shard, shards }): Options<Shard>,
    body: Body,
) -> Outcome<Response> {
    let collection = if name == SERVERS_OWN {
        None
    } else {
        Some(state.collection(&model, &name).await?.owned_by(tenant)?)
    };
    let model =
        collection.as_ref().map_or_else(|| state.models.get(&model), |own| Ok(Arc::clone(&own.model)))?;
    body::length(&body, "the query", most_public_key_bytes(&model.interface))?;
    let (file, own, has_left) =
        (body::rewound(&state, body).await?, Arc::clone(&state), CancellationToken::new());
    // The search stops if its caller leaves.
    let _waiting = has_left.clone().drop_guard();
    let search = move || {
        let index = collection.map_or_else(|| own.own_index(&model), |found| found.index())?;
        let (query, mut bytes) = (Query::read_from(&model.interface, file)?, Vec::new());
        let keys = own.store.wait(own.keys_tag(tenant, &model, Name(key_of_query(&query))))?;
        let (shard, goes_on) = ((shard.unwrap_or(0).into(), shards.unwrap_or(1).into()), |_| {
            if has_left.is_cancelled() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let answer = own.with_searcher(&model, keys, |searcher| {
            Ok(searcher.search_shard(&index, &query, shard, goes_on)?)
        })?;
        Ok(answer.write_to(&mut bytes).map(|()| bytes)?)
    };
    state.on_worker(tenant, search).await.map(body::whole)
}

/// Takes rows out of your index
#[utoipa::path(
    post, path = "/models/{model}/collections/{collection}/removals", params(("model" = String, Path), ("collection" = String, Path)), request_body = Removal,
    responses((status = 200, description = "How many of them were still there", body = u64))
)]
pub(super) async fn remove_rows(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, name)): Path<(String, String)>,
    body: Body,
) -> Outcome<Json<u64>> {
    let rows: Vec<u64> = body::json::<Removal>(&state, body).await?.rows.into_iter().map(u64::from).collect();
    let collection = state.collection(&model, &name).await?.owned_by(tenant)?;
    let count = state.on_worker(tenant, move || Ok(collection.index()?.remove(&rows)?)).await?;
    state.quota.recount(tenant);
    Ok(Json(count))
}
