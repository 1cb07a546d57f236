//! Where a stream is, and what it takes to be let in. No message from here quotes the URL that it was given.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use redis::{Client, IntoConnectionInfo, TlsCertificates};

use crate::control::words;
use crate::error::{Error, Result};

const MAX_NAME_BYTES: usize = 200;
const MAX_PASSWORD_FILE_BYTES: u64 = 4 << 10;
const MAX_CA_FILE_BYTES: u64 = 4 << 20;

/// It shows as its URL without user and password.
#[derive(Clone)]
pub(crate) struct Server {
    pub(super) client: Client,
    /// The key of the stream.
    pub(super) name: String,
    shown: String,
}

fn bad_url(fault: &str) -> Error {
    Error::invalid(format!(
        "the URL of --fleet {fault}; write redis://HOST[:PORT]/NAME, or rediss:// for TLS, and percent-encode a password"
    ))
}

impl Server {
    /// Reads the files, and does not use the network.
    pub(crate) fn new(url: &str, password_file: Option<&Path>, ca_file: Option<&Path>) -> Result<Self> {
        let url = redis::parse_redis_url(url).filter(|url| matches!(url.scheme(), "redis" | "rediss"));
        let mut url = url.ok_or_else(|| bad_url("is not one of Redis"))?;
        let name = url.path().trim_matches('/').to_owned();
        if url.query().is_some() || url.fragment().is_some() {
            return Err(bad_url("has a ? or a #"));
        }
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._:-".contains(&byte);
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_plain) {
            return Err(bad_url(&format!("needs a NAME of up to {MAX_NAME_BYTES} letters, digits and ._:-")));
        }
        url.set_path("");
        let (scheme, host) = (url.scheme().to_owned(), url.host_str().unwrap_or_default().to_owned());
        let shown = format!("{scheme}://{host}:{}/{name}", url.port().unwrap_or(6379));
        let mut info = url.into_connection_info().map_err(|_| bad_url("has no usable host or password"))?;
        let mut settings = info.redis_settings().clone().set_skip_set_lib_name();
        match (password_file, settings.password()) {
            (Some(_), Some(_)) => {
                return Err(Error::invalid("the URL has a password as well as --fleet-password-file; give only one"));
            }
            (Some(path), None) => settings = settings.set_password(read_password(path)?),
            (None, None) if settings.username().is_some() => return Err(bad_url("has a user but no password")),
            (None, _) => {}
        }
        info = info.set_redis_settings(settings);
        let client = match ca_file {
            None => Client::open(info).map_err(|_| bad_url("cannot be used"))?,
            Some(_) if scheme == "redis" => return Err(Error::invalid("--fleet-ca is for TLS; use a rediss:// URL")),
            Some(path) => trusting(info, path)?,
        };
        Ok(Self { client, name, shown })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.shown)
    }
}

fn read(flag: &str, path: &Path, most_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let outcome = File::open(path).and_then(|file| file.take(most_bytes + 1).read_to_end(&mut bytes));
    outcome.map_err(|error| Error::io(format!("cannot read {flag} {}", path.display()), &error))?;
    if bytes.len() as u64 > most_bytes {
        return Err(Error::invalid(format!("{} is too large for {flag}; name the right file", path.display())));
    }
    Ok(bytes)
}

fn read_password(path: &Path) -> Result<String> {
    let bytes = read("--fleet-password-file", path, MAX_PASSWORD_FILE_BYTES)?;
    let password = str::from_utf8(words::trim(&bytes)).ok().filter(|text| !text.is_empty() && !text.contains('\n'));
    let wrong = || Error::invalid(format!("{} must hold the password alone, as one line of text", path.display()));
    password.map(String::from).ok_or_else(wrong)
}

fn trusting(info: redis::ConnectionInfo, path: &Path) -> Result<Client> {
    let pem = read("--fleet-ca", path, MAX_CA_FILE_BYTES)?;
    let has_certificate = String::from_utf8_lossy(&pem).contains("-----BEGIN CERTIFICATE-----");
    let client = Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert: Some(pem) });
    let wrong = || Error::invalid(format!("{} holds no certificate; give --fleet-ca one in PEM", path.display()));
    client.ok().filter(|_| has_certificate).ok_or_else(wrong)
}

/// For a message that may quote a URL which was given in the wrong place. As a path, it has lost a slash.
pub(crate) fn hide_passwords(message: String) -> String {
    let lower = message.to_ascii_lowercase();
    let starts = ["redis:/", "rediss:/"].into_iter().filter_map(|scheme| Some(lower.find(scheme)? + scheme.len()));
    match (starts.min(), message.rfind('@')) {
        (Some(start), Some(end)) if start < end => format!("{}/***{}", &message[..start], &message[end..]),
        _ => message,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_shows_without_its_password() {
        let server = Server::new("rediss://ann:p%40ss@[::1]/web.eu/", None, None).unwrap();
        assert_eq!(server.to_string(), "rediss://[::1]:6379/web.eu");
        assert_eq!(server.client.get_connection_info().redis_settings().password(), Some("p@ss"));
    }

    #[test]
    fn bad_urls_are_refused_and_not_quoted() {
        let ends = ["", "/", "/a/b", "/a?b", "/a#insecure", ":99999/a"].map(|end| format!("redis://:secret@host{end}"));
        let others =
            ["secret", "http://:secret@h/a", "redis://secret@h/a", "redis://u:1/secret@h/a", "redis:///secret"];
        for url in ends.iter().map(String::as_str).chain(others) {
            let error = Server::new(url, None, None).err().expect(url).to_string();
            assert!(error.contains("--fleet") && !error.contains("secret"), "{url}: {error}");
        }
    }

    #[test]
    fn misplaced_urls_lose_their_passwords() {
        assert_eq!(hide_passwords("at /x/redis:/:a@b c@host/web".into()), "at /x/redis://***@host/web");
        assert_eq!(hide_passwords("a@b: redis://host/web".into()), "a@b: redis://host/web");
    }
}
