//! Who is admitted, and what is refused.

use std::fs::{self, Permissions};
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;

use super::{APPLICATION, PORT, Sent, TOKEN, VISITOR, ask, connect, count, options, send, serve};
use crate::support::{Mount, Network, eventually};

const PURGE_A: &str = "PURGE /\nSurrogate-Key: a";
const MAX_CONNECTIONS: usize = 256;

fn assert_bad_starts(mount: &Mount) {
    let (root, empty) = (mount.root(), mount.outside("empty"));
    fs::write(&empty, "\n").unwrap();
    let (root, empty) = (root.to_str().unwrap(), empty.to_str().unwrap());
    for (args, cause) in [
        (&[root][..], "--token-file FILE or --allow NETWORK"),
        (&[root, "--token-file", empty], "must hold one word"),
        (&[root, "--token-file", "/nonexistent"], "cannot read the token"),
        (&[root, "--allow", "10.0.0.0/33"], "give an address or a network"),
        (&[empty, "--allow", "127.0.0.1"], empty),
        (&[root, "--allow", "127.0.0.1"], "cannot listen on 127.0.0.1:6081"),
    ] {
        let output = Mount::command().args(["serve", "--listen", "127.0.0.1:6081"]).args(args).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(cause), "{args:?}: {said}");
    }
}

#[test]
fn only_a_known_request_from_an_admitted_client_purges() {
    let network = Network::loopback_only();
    let mount = options().args(["--proxy", "nginx"]).mount();
    let server = serve(&network, &mount, &["--allow", "127.0.0.1/32"]);
    assert_bad_starts(&mount);
    mount.put("a", &[("depends", "a")]);
    mount.put("b", &[("depends", "b")]);

    let credentials = [
        "X-Forwarded-For: 127.0.0.1\nX-Real-IP: 127.0.0.1\nForwarded: for=127.0.0.1".to_owned(),
        "Fastly-Key: ".to_owned(),
        format!("Fastly-Key: {}", &TOKEN[..TOKEN.len() - 1]),
        format!("Authorization: Bearer {TOKEN}s"),
        format!("Authorization: Digest {TOKEN}"),
    ];
    for credential in &credentials {
        assert_eq!(send(VISITOR, PORT, &format!("{PURGE_A}\n{credential}")).reply().status, 403, "{credential}");
    }
    assert_eq!(send(VISITOR, PORT, "GET /metrics").reply().status, 403);
    assert_eq!(count("denied"), credentials.len() as u64 + 1);

    let long_header = format!("{PURGE_A}\nX-Padding: {}", "x".repeat(64 << 10));
    let long_body = format!("{PURGE_A}\n\n{}", " ".repeat(321 << 10));
    let refused = [
        ("PURGE /\nX-Magento-Tags-Pattern: ((^|,)a(,|$))|(b+)+", 400, "regular expressions are not run"),
        ("POST /service/1/purge/a%0Aclear", 400, "control character"),
        ("POST /service/1/purge\n\n{\"surrogate_keys\":[\"a\\rclear\"]}", 400, "control character"),
        (&long_body, 400, "length limit"),
        (&long_header, 431, ""),
    ];
    for (request, status, cause) in refused {
        let reply = ask(request);
        assert!(reply.status == status && reply.body.contains(cause), "{request:.80}: {reply:?}");
        assert!(server.log().contains(cause));
    }
    eventually("each is counted", || count("rejected") == refused.len() as u64);
    // Quotes, and the path of a stored file, are no more than tags.
    assert_eq!(ask("PURGE /\nSurrogate-Key: \"a\" 'a' \"\\x61\" /a /").status, 200);
    mount.expect("a b", "");
    assert!(!server.log().contains(&TOKEN[..TOKEN.len() - 1]));

    for credential in [format!("Authorization: bearer {TOKEN}"), format!("Fastly-Key: {TOKEN}")] {
        assert_eq!(send(VISITOR, PORT, &format!("{PURGE_A}\n{credential}")).reply().status, 200);
        mount.expect("b", "a");
        mount.put("a", &[("depends", "a")]);
    }

    // Some versions of Magento hang up without reading the reply.
    drop(send(APPLICATION, PORT, PURGE_A));
    eventually("the purge runs", || !mount.path("a").exists());
    let half_closed = send(APPLICATION, PORT, "PURGE /\nSurrogate-Key: b");
    half_closed.0.shutdown(Shutdown::Write).unwrap();
    assert_eq!(half_closed.reply().status, 200);
    mount.expect("", "a b");
}

/// The waits are in one test so that they pass together.
#[test]
fn idle_clients_hold_the_server_for_a_limited_time_and_a_missing_mount_is_a_failure() {
    let network = Network::loopback_only();
    let mut mount = options().mount();
    let server = serve(&network, &mount, &["--allow", "127.0.0.1"]);
    mount.unmount();
    // A file in place of the control file must not pass for it.
    fs::create_dir(mount.path(".hashcache")).unwrap();
    fs::write(mount.path(".hashcache/stats"), "{}").unwrap();
    fs::write(mount.path(".hashcache/control"), "").unwrap();
    fs::set_permissions(mount.path(".hashcache/control"), Permissions::from_mode(0o666)).unwrap();

    let purge = send(APPLICATION, PORT, PURGE_A);
    let mut without_body = connect(APPLICATION, PORT);
    without_body.write_all(b"POST /service/1/purge HTTP/1.1\r\nContent-Length: 9\r\n\r\n").unwrap();
    let mut idle: Vec<_> = (2..MAX_CONNECTIONS).map(|_| connect(VISITOR, PORT)).collect();
    assert_eq!(ask("GET /metrics").status, 200);
    assert_ne!(server.log(), "", "a client past the limit was served before any other had ended");

    let failure = purge.reply();
    assert!(failure.status == 503 && failure.body.contains("no cache is being served"), "{failure:?}");
    assert_eq!(Sent(without_body).reply().status, 408);
    for stream in &mut idle {
        let ending = stream.read_to_end(&mut Vec::new());
        assert!(!ending.is_err_and(|error| error.kind() == ErrorKind::WouldBlock), "an idle client was kept");
    }
    assert_eq!([count("purged"), count("failed")], [0, 1]);
    fs::remove_dir_all(mount.path(".hashcache")).unwrap();
}
