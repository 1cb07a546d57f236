//! Files as nginx writes them, for cases that are too many or too odd to get from nginx itself.

use std::fs;

use crate::support::Mount;

/// Writes the response for `http://example.com/NAME` as the file `name`, by way of a temporary one.
pub fn put_response(mount: &Mount, name: &str, headers: &[u8], body: &[u8]) {
    let mut file = [&[0; 336][..], format!("\nKEY: http://example.com/{name}\n").as_bytes()].concat();
    let offsets = [file.len(), file.len() + headers.len()].map(|offset| u16::try_from(offset).unwrap().to_ne_bytes());
    file[..8].copy_from_slice(&5u64.to_ne_bytes());
    file[54..58].copy_from_slice(offsets.as_flattened());
    fs::write(mount.path("temporary"), [&file, headers, body].concat()).unwrap();
    // A response that is not kept has lost its name by now.
    _ = fs::rename(mount.path("temporary"), mount.path(name));
}

/// The same, with one header in HTTP/1.
pub fn put_page(mount: &Mount, name: &str, header: &str) {
    put_response(mount, name, format!("HTTP/1.1 200 OK\r\n{header}\r\n\r\n").as_bytes(), name.as_bytes());
}

/// Those of the names, which are separated by spaces, that can be read.
pub fn present(mount: &Mount, names: &str) -> String {
    names.split(' ').filter(|name| fs::read(mount.path(name)).is_ok()).collect::<Vec<_>>().join(" ")
}
