//! What happens before and after every handler.

use std::sync::Arc;
use std::time::Instant;

use axum::Json;
use axum::extract::{MatchedPath, Request, State as Shared};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use crate::protocol::Code;
use crate::server::problem::Outcome;
use crate::server::state::State;
use crate::server::tenant::Tenant;

/// Tells handlers, and the log, whose call it is.
pub(super) async fn admit(
    Shared(state): Shared<Arc<State>>,
    mut request: Request,
    next: Next,
) -> Outcome<Response> {
    let tenant = state.gate.admit(request.headers(), &state.config)?;
    request.extensions_mut().insert(tenant);
    let mut response = next.run(request).await;
    response.extensions_mut().insert(tenant);
    Ok(response)
}

/// The router's own refusals are text, or empty.
async fn as_problem(response: Response) -> Response {
    let is_json = response.headers().get(header::CONTENT_TYPE).is_some_and(|own| own == "application/json");
    if is_json || !response.status().is_client_error() {
        return response;
    }
    let (mut parts, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 1024).await.unwrap_or_default();
    let problem = match parts.status {
        StatusCode::NOT_FOUND => Code::NotFound
            .because("it has no such route; a model is at /models/NAME, and /openapi.json has all"),
        StatusCode::METHOD_NOT_ALLOWED => {
            Code::Malformed.because("this route takes other methods; see /openapi.json")
        }
        _ => Code::Malformed
            .because(format!("the URL is wrong; see /openapi.json. {}", String::from_utf8_lossy(&text))),
    };
    parts.headers.remove(header::CONTENT_LENGTH);
    parts.headers.remove(header::CONTENT_TYPE);
    (parts, Json(problem)).into_response()
}

/// Logs and labels get the route, and nothing that the caller wrote.
pub(super) async fn observe(Shared(state): Shared<Arc<State>>, request: Request, next: Next) -> Response {
    let known = ["GET", "HEAD", "PUT", "POST", "DELETE"];
    let method = known.into_iter().find(|&own| request.method() == own).unwrap_or("other");
    let (route, start) = (request.extensions().get::<MatchedPath>().cloned(), Instant::now());
    let (route, mut response) =
        (route.as_ref().map_or("other", MatchedPath::as_str), as_problem(next.run(request).await).await);
    let (status, time) = (response.status(), start.elapsed());
    state.metrics.called(method, route, status.as_u16(), time);
    if state.config.tokens.is_some() && response.extensions().get::<Tenant>().is_none() {
        // Otherwise anyone could keep all the connections open.
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    let tenant = response.extensions().get::<Tenant>().map_or("none".into(), |own| own.0.to_string());
    let is_routine = method == "GET" && status.is_success();
    let level = if is_routine { log::Level::Debug } else { log::Level::Info };
    log::log!(level, "{method} {route} {} in {time:.1?}, tenant {tenant:.8}", status.as_u16());
    response
}
