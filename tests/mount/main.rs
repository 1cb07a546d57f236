//! The promises of the product, checked from outside through real mounts. Run them with `tests/run`.

#[allow(dead_code, unused_imports, unused_macros)]
mod support;
