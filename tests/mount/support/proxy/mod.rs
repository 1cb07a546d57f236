//! Debian's own proxies, caching in a mount. Each has a file that writes its configuration and starts a `Server`.

mod nginx;
mod server;

pub use nginx::Nginx;

use super::http::Response;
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

pub trait Proxy {
    /// Asks for a path of the origin, with extra header lines.
    fn get(&self, path: &str, headers: &[&str]) -> Response;

    fn outcome(&self, response: &Response) -> Outcome;

    /// Fails the test unless the reply is a 200 with `expected` as its body.
    #[track_caller]
    fn fetch(&self, path: &str, expected: Content) -> Outcome {
        let response = self.get(path, &[]);
        assert_eq!(response.status, 200, "{path}");
        assert_same_bytes(&response.body, &expected.bytes(), path);
        self.outcome(&response)
    }
}
