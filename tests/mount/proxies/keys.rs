//! A URL as it stands in a browser finds its page under each kind of key that nginx's users have.

use std::fs;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use super::site::FRESH;
use crate::support::http::{self, Download, Origin};
use crate::support::proxy::Server;
use crate::support::{Content, Index, KIB, Mount, Network, Options, run, run_noting};

const ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 8080);
const UNUSUAL_KEY: &str = "$request_uri@$host@$device";

/// A location, its key, and whether that has the site's name.
const KEYS: [(&str, &str, bool); 9] = [
    ("default", "", false),
    ("upstream", "$scheme$proxy_host$request_uri", false),
    ("path", "$request_uri", false),
    ("method", "$scheme$request_method$host$request_uri", true),
    ("scheme", "$scheme$host$request_uri", true),
    ("host", "$host$request_uri", true),
    ("device", "$device$scheme$host$request_uri", true),
    ("cookie", "$host$request_uri $device", true),
    ("unusual", UNUSUAL_KEY, true),
];

/// Answers FastCGI requests with one page, until a connection sends nothing.
fn serve_fastcgi(listener: &TcpListener) -> io::Result<()> {
    const STDIN: u8 = 5;
    loop {
        let mut stream = BufReader::new(listener.accept()?.0);
        loop {
            let mut header = [0; 8];
            stream.read_exact(&mut header)?;
            let [_, kind, _, _, high, low, padding, _] = header;
            stream.read_exact(&mut vec![0; usize::from(u16::from_be_bytes([high, low])) + usize::from(padding)])?;
            if kind == STDIN {
                break;
            }
        }
        let page = format!("{FRESH}\r\nContent-Length: 4\r\n\r\npage");
        let output = [&[1, 6, 0, 1, 0, page.len() as u8, 0, 0], page.as_bytes()].concat();
        let end = [1, 3, 0, 1, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        stream.get_mut().write_all(&[&output[..], &end].concat())?;
    }
}

fn start_nginx(network: &Network, mount: &Mount, origin: SocketAddr, fastcgi: SocketAddr) -> Server {
    let locations = KEYS.map(|(name, key, _)| {
        let key = if key.is_empty() { String::new() } else { format!("proxy_cache_key \"{key}\";") };
        format!("location /{name}/ {{ proxy_pass http://{origin}; {key} }}")
    });
    let temporary =
        ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    let (locations, temporary, root) = (locations.join("\n"), temporary.join(" "), mount.root());
    let root = root.display();
    let configuration = format!(
        "user root; daemon off; pid pid; error_log stderr warn; events {{}}
        http {{
            {temporary} access_log off;
            map $http_device $device {{ default desktop; mobile mobile; }}
            proxy_cache_path {root}/proxy keys_zone=proxy:1m levels=1:2 use_temp_path=off;
            fastcgi_cache_path {root}/fastcgi keys_zone=fastcgi:1m levels=1:2 use_temp_path=off;
            server {{
                listen {ADDRESS};
                proxy_cache proxy;
                add_header Cache-Outcome $upstream_cache_status;
                {locations}
                location /php/ {{
                    fastcgi_pass {fastcgi};
                    fastcgi_cache fastcgi;
                    fastcgi_cache_key $scheme$request_method$host$request_uri;
                }}
            }}
        }}"
    );
    let prefix = mount.outside("nginx");
    fs::create_dir(&prefix).unwrap();
    let file = prefix.join("nginx.conf");
    fs::write(&file, configuration).unwrap();
    let args = ["-e".as_ref(), "stderr".as_ref(), "-p".as_ref(), prefix.as_ref(), "-c".as_ref(), file.as_ref()];
    Server::start_at(network, ADDRESS, "/usr/sbin/nginx", &args, &prefix.join("log"))
}

/// Returns nginx's cache status. It closes the connection only when it has stored the response.
fn request(method: &str, host: &str, path: &str, device: &str) -> String {
    let mut stream = TcpStream::connect(ADDRESS).unwrap();
    write!(stream, "{method} {path} HTTP/1.0\r\nHost: {host}\r\nDevice: {device}\r\n\r\n").unwrap();
    let mut response = Vec::new();
    stream.read_to_end(&mut response).unwrap();
    let response = String::from_utf8_lossy(&response);
    let status = response.lines().find_map(|line| line.strip_prefix("Cache-Outcome: "));
    status.unwrap_or_else(|| panic!("{path}: {response}")).to_owned()
}

/// `named` and `others` are requests, as `request` takes them.
#[track_caller]
fn assert_purges(mount: &Mount, url: &str, named: &[[&str; 4]], others: &[[&str; 4]]) {
    let send = |&[method, host, path, device]: &[&str; 4]| request(method, host, path, device);
    named.iter().chain(others).for_each(|it| drop(send(it)));
    let listed = run(Mount::command().arg("list").arg(mount.root()).args(["--url", url, "--json"]));
    let mut purge = Mount::command();
    purge.arg("purge").arg(mount.root()).args(["--url", url, "--json"]);
    let removed = if named.is_empty() { run_noting(&mut purge, "nothing matched") } else { run(&mut purge) };
    assert_eq!(removed.trim(), format!("{{\"removed\":{}}}", named.len()), "{url}");
    assert_eq!(listed.matches("\"path\"").count(), named.len(), "{url}: {listed}");
    named.iter().for_each(|it| assert_eq!(send(it), "MISS", "{url}: {it:?}"));
    others.iter().for_each(|it| assert_eq!(send(it), "HIT", "{url}: {it:?}"));
}

fn each_key_and_spelling(mount: &Mount, origin: &Origin) {
    for (name, key, has_site) in KEYS {
        let [page, longer, other_query] = ["?a=1", "s?a=1", "?a=12"].map(|end| format!("/{name}/caf%C3%A9{end}"));
        for path in [&page, &longer, &other_query] {
            origin.publish_with(path, Content::new(1, KIB), &[FRESH]);
        }
        let mut named = vec![["GET", "shop.example", &page, "desktop"]];
        named.extend(key.contains("$device").then_some(["GET", "shop.example", &page, "mobile"]));
        let mut others =
            vec![["GET", "shop.example", &longer, "desktop"], ["GET", "shop.example", &other_query, "desktop"]];
        let other_site = has_site.then_some(["GET", "www.shop.example", &page, "desktop"]);
        others.extend(other_site);
        for url in
            [format!("https://Shop.Example:443/{name}/café?a=1#top"), format!("shop.example/{name}/caf%c3%a9?a=1")]
        {
            assert_purges(mount, &url, &named, &others);
        }
        named.extend(other_site);
        assert_purges(mount, &page, &named, &others[..2]);
    }
    let named = ["GET", "HEAD"].map(|method| [method, "shop.example", "/php/", "desktop"]);
    assert_purges(mount, "https://shop.example/php/", &named, &[["GET", "shop.example", "/php/more", "desktop"]]);
}

fn visitors_get_the_stale_page_while_one_refreshes_it(mount: &Mount, origin: &Origin) {
    let [old, new] = [2, 3].map(|seed| Content::new(seed, 200 * KIB));
    origin.publish_with("/host/soft", old, &[FRESH]);
    let get = || http::get(ADDRESS, "/host/soft", &[]).unwrap();
    assert_eq!([get(), get()].map(|it| it.header("Cache-Outcome").unwrap().to_owned()), ["MISS", "HIT"]);
    origin.publish_with("/host/soft", new, &[FRESH]);
    mount.order("soft purge-url /host/soft");
    let stall = origin.stall();
    let refresh = Download::begin(ADDRESS, "/host/soft", &[]).unwrap();
    let meanwhile = get();
    assert!(meanwhile.header("Cache-Outcome") == Some("UPDATING") && meanwhile.body == old.bytes());
    drop(stall);
    assert!(refresh.finish().unwrap().body == new.bytes());
    let afterwards = get();
    assert!(afterwards.header("Cache-Outcome") == Some("HIT") && afterwards.body == new.bytes());
}

#[test]
fn a_url_finds_its_page_under_every_key() {
    let mount = Options::new(Index::Log).args(["--proxy", "nginx", "--proxy-key", UNUSUAL_KEY]).mount();
    let network = Network::loopback_only();
    let (origin, fastcgi) = (Origin::start(&network), TcpListener::bind("127.0.0.1:0").unwrap());
    let fastcgi_address = fastcgi.local_addr().unwrap();
    thread::spawn(move || serve_fastcgi(&fastcgi));
    let nginx = start_nginx(&network, &mount, origin.address(), fastcgi_address);
    each_key_and_spelling(&mount, &origin);
    visitors_get_the_stale_page_while_one_refreshes_it(&mount, &origin);
    assert_eq!(nginx.log(), "");
    // This ends the FastCGI server.
    drop(TcpStream::connect(fastcgi_address));
}
