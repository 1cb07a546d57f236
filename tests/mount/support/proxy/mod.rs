//! Debian's own proxies, caching in a mount. Each has a file that wraps its recipe from the manual and starts a `Server`.

mod apache;
mod nginx;
mod recipe;
mod server;
mod squid;

pub use apache::Apache;
pub use nginx::Nginx;
pub use server::Server;
pub use squid::Squid;

use super::http::{self, Response};
use super::{Content, assert_same_bytes};

/// What a proxy says its cache did for a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    Miss,
    /// Stale, and the origin confirmed it.
    Revalidated,
    /// Stale, and the origin sent another.
    Replaced,
}

pub trait Proxy: Sync {
    /// Asks for a path of the origin, with extra header lines.
    fn get(&self, path: &str, headers: &[&str]) -> Response {
        http::get(server::ADDRESS, path, headers).unwrap_or_else(|error| panic!("fetching {path}: {error}"))
    }

    fn outcome(&self, response: &Response) -> Outcome;

    /// The key of a path of the origin, as `purge-url` takes it.
    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", server::ADDRESS)
    }

    /// Returns when the files that the proxy has begun are complete. Most finish them before they end the reply.
    fn finish_storing(&self) {}

    /// The lines of its log that are neither routine nor listed in the manual as harmless.
    fn complaints(&self) -> Vec<String>;

    /// Fails the test unless the reply is a 200 with `expected` as its body.
    #[track_caller]
    fn fetch(&self, path: &str, expected: Content) -> Outcome {
        let response = self.get(path, &[]);
        assert_eq!(response.status, 200, "{path}");
        assert_same_bytes(&response.body, &expected.bytes(), path);
        self.outcome(&response)
    }
}
