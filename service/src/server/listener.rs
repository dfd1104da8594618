//! Connections: their number, TLS, their time-outs, and their end.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::{Error, Result};

/// Further ones wait to be accepted. With their files, these stay within the usual limit of 1,024 descriptors.
const MOST_CONNECTIONS: usize = 448;
/// Of those, the ones from another machine that is no proxy. Further ones are closed.
const MOST_FROM_ONE: usize = 96;
/// For a connection's headers, and for its body at a time.
const BUFFER_BYTES: usize = 1 << 16;

pub(super) fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    let unreadable = |path: &Path, what: &str, error: &dyn std::fmt::Display| {
        Error::setting(format!(
            "{} has no {what} in PEM ({error}); give `tls` a chain of certificates and its key",
            path.display()
        ))
    };
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.map_err(|error| unreadable(certificate, "certificate", &error))?;
    let private =
        PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable(key, "private key", &error))?;
    let builder =
        rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let config = builder
        .with_safe_default_protocol_versions()
        .and_then(|own| own.with_no_client_auth().with_single_cert(chain, private));
    Ok(Arc::new(config.map_err(|error| unreadable(certificate, "certificate of that key", &error))?).into())
}

#[derive(Clone)]
pub(super) struct Listener {
    pub(super) router: Router,
    pub(super) tls: Option<TlsAcceptor>,
    pub(super) timeout: Duration,
    pub(super) is_behind_proxy: bool,
    pub(super) stopping: CancellationToken,
}

impl Listener {
    /// A call that is under way when the service stops is still answered.
    async fn converse(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(self.timeout).max_buf_size(BUFFER_BYTES);
        let connection =
            builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(self.router));
        let mut connection = std::pin::pin!(connection);
        if self.stopping.run_until_cancelled(&mut connection).await.is_none() {
            connection.as_mut().graceful_shutdown();
            drop(connection.await);
        }
    }

    async fn serve(self, stream: TcpStream) {
        drop(stream.set_nodelay(true));
        let mut stream = Box::pin(TimeoutStream::new(stream));
        stream.as_mut().set_write_timeout_pinned(Some(self.timeout));
        let Some(tls) = self.tls.clone() else { return self.converse(stream).await };
        let shaken =
            self.stopping.run_until_cancelled(tokio::time::timeout(self.timeout, tls.accept(stream))).await;
        if let Some(Ok(Ok(stream))) = shaken {
            self.converse(stream).await;
        }
    }

    /// Until the service stops.
    pub(super) async fn accept(self, socket: TcpListener, tasks: TaskTracker) {
        let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
        // Each connection holds a clone for its peer.
        let mut peers = HashMap::<IpAddr, Arc<()>>::new();
        let next = async || (Arc::clone(&places).acquire_owned().await, socket.accept().await);
        while let Some((place, accepted)) = self.stopping.run_until_cancelled(next()).await {
            match accepted {
                Ok((stream, peer)) => {
                    peers.retain(|_, own| Arc::strong_count(own) > 1);
                    let (share, is_exempt) = (
                        Arc::clone(peers.entry(peer.ip()).or_default()),
                        peer.ip().to_canonical().is_loopback(),
                    );
                    if self.is_behind_proxy || is_exempt || Arc::strong_count(&share) - 1 <= MOST_FROM_ONE {
                        let serving = self.clone().serve(stream);
                        tasks.spawn(async move { (serving.await, drop((place, share))) });
                    }
                }
                Err(error) => {
                    log::warn!("a connection was not accepted: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}
