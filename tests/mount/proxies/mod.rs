//! `--proxy`: stock nginx, Squid and Apache, configured by the manual's recipes, gain purging by tag and URL.

/// Runs each of these functions of a `Kind` as one test for each proxy.
macro_rules! each_proxy {
    ($($test:ident),+) => {$(
        mod $test {
            each_proxy!(@ $test: nginx Nginx, squid_aufs SquidAufs, squid_ufs SquidUfs, apache Apache);
        }
    )+};
    (@ $test:ident: $($name:ident $kind:ident),+) => {$(
        #[test]
        fn $name() {
            super::$test(super::Kind::$kind);
        }
    )+};
}

mod directories;
mod heads;
mod indexing;
mod keys;
mod lifetime;
mod purging;
mod site;
mod tag_headers;
mod unrecognised;
