//! What senders add to a collection.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State as Shared};
use axum::{Extension, Json};
use vulkhe_program::serving::{Purpose, key_of_request};

use super::runs::{FRONT_BYTES, most_reply_bytes};
use super::{body, uploads};
use crate::protocol::{Code, Name, Receipt, Upload};
use crate::server::collections::Collection;
use crate::server::jobs::JobId;
use crate::server::problem::Outcome;
use crate::server::state::State;
use crate::server::tenant::Tenant;

/// Makes a sender's request a job of the collection's owner.
async fn submit(state: &Arc<State>, sender: Tenant, collection: Collection, sent: Upload) -> Outcome<Name> {
    let Collection { model, owner, key, .. } = &collection;
    body::check_size(sent.bytes, "the request", model.summary.most_request_bytes)?;
    let front = state.store.front(&sender.upload(sent.upload), sent.bytes.min(FRONT_BYTES)).await?;
    if key_of_request(&model.interface, &front[..])? != key.0 {
        return Err(Code::Damaged
            .because("the request was made under another key than the collection's; encrypt it with that"));
    }
    // A sender cannot choose the name, and so cannot take that of another's job.
    let named = format!("{}/{}/{}", collection.files.root, sender.0, sent.upload);
    let (upload, owner) = (Name::from(blake3::hash(named.as_bytes())), *owner);
    state.store.write(&format!("{}/{upload}", collection.jobs()).into(), &()).await?;
    if state.resubmitted(JobId(owner, upload)).await?.is_some() {
        return Ok(upload);
    }
    state.check_queue(owner).await?;
    state.check_keys(owner, model, *key).await?;
    let _charge = state
        .quota
        .charge(&state.store, owner, most_reply_bytes(model, sent.bytes).saturating_add(sent.bytes))
        .await?;
    let own = Arc::clone(state);
    let copy = move || {
        let mut writer = own.store.writer(owner.upload(upload));
        std::io::copy(&mut own.store.reader(sender.upload(sent.upload), sent.bytes), &mut writer)?;
        writer.finish()
    };
    let bytes = state.on_worker(sender, copy).await?;
    state.submit(owner, model, *key, Upload { upload, bytes }).await.map(|own| own.job)
}

/// Adds an upload to a collection
///
/// It is a request for a total or a program, or encrypted rows for an index. The same one counts once, however often it
/// comes. Rows whose numbers have been taken are a `conflict`.
#[utoipa::path(
    post, path = "/models/{model}/collections/{collection}/additions", params(("model" = String, Path), ("collection" = String, Path)), request_body = Upload,
    responses((status = 200, description = "It is stored", body = Receipt))
)]
pub(super) async fn add(
    Shared(state): Shared<Arc<State>>,
    Extension(tenant): Extension<Tenant>,
    Path((model, name)): Path<(String, String)>,
    body: Body,
) -> Outcome<Json<Receipt>> {
    let (sent, collection) =
        (body::json::<Upload>(&state, body).await?, state.collection(&model, &name).await?);
    body::check_size(sent.bytes, "the upload", collection.model.most_upload_bytes())?;
    state.memory.check_fits(&collection.model)?;
    uploads::check_whole(&state, tenant, sent).await?;
    let (purpose, own, mut receipt) =
        (Purpose::of(&collection.model.interface), Arc::clone(&state), Receipt::default());
    if purpose == Purpose::Records {
        receipt.job = Some(submit(&state, tenant, collection, sent).await?);
    } else {
        // A total has one pack's size, however many it has had, and a request to it is read whole.
        let most =
            if purpose == Purpose::Totals { collection.model.pack_bytes.most_request } else { sent.bytes };
        body::check_size(sent.bytes, "the request", most)?;
        let _charge = state.quota.charge(&state.store, collection.owner, sent.bytes).await?;
        let add = move || {
            let file = own.store.reader(tenant.upload(sent.upload), sent.bytes);
            if purpose == Purpose::Totals {
                collection.fold(file)
            } else {
                Ok(collection.index()?.add_encrypted(file).map(drop)?)
            }
        };
        state.on_worker(tenant, add).await?;
    }
    state.store.delete_all(&tenant.upload(sent.upload)).await?;
    state.quota.recount(tenant);
    Ok(Json(receipt))
}
