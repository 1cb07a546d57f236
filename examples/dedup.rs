//! A chunk store that finds what a stream shares with earlier ones, as a WAN accelerator does.
//!
//! ```text
//! cargo run --example dedup -- chunks.store < monday.tar
//! cargo run --example dedup -- chunks.store < tuesday.tar
//! ```

use std::error::Error;
use std::io::{self, Read};
use std::process::ExitCode;

use fastcdc::v2020::StreamCDC;
use hashcachefs::Cache;
use siphasher::sip128::SipHasher24;

const MEAN_CHUNK_BYTES: usize = 8 << 10;

/// What deduplicating a stream achieved.
#[derive(Debug, Default)]
pub struct Savings {
    /// The length of the stream.
    pub read_bytes: u64,
    /// The bytes of the chunks that the cache had already.
    pub saved_bytes: u64,
}

/// Stores the chunks of `stream` that are new. Their ends depend on the content, so an insertion spoils only its own.
pub fn deduplicate(cache: &Cache, stream: impl Read) -> Result<Savings, Box<dyn Error>> {
    let mut savings = Savings::default();
    for chunk in StreamCDC::new(stream, MEAN_CHUNK_BYTES / 4, MEAN_CHUNK_BYTES, MEAN_CHUNK_BYTES * 4) {
        let chunk = chunk?.data;
        let key = format!("{:032x}", SipHasher24::new().hash(&chunk).as_u128());
        savings.read_bytes += chunk.len() as u64;
        // Comparing the bytes makes a collision of hashes harmless.
        if cache.get_ref(&key)?.is_some_and(|known| *known == *chunk) {
            savings.saved_bytes += chunk.len() as u64;
        } else {
            cache.put(&key, &chunk)?;
        }
    }
    Ok(savings)
}

fn run() -> Result<Savings, Box<dyn Error>> {
    let cache = Cache::open(std::env::args_os().nth(1).ok_or("usage: dedup STORE < STREAM")?)?;
    let savings = deduplicate(&cache, io::stdin().lock())?;
    cache.close()?;
    Ok(savings)
}

fn main() -> ExitCode {
    match run() {
        Ok(Savings { read_bytes, saved_bytes }) => {
            println!("read {read_bytes} bytes, saved {saved_bytes}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("dedup: {error}");
            ExitCode::FAILURE
        }
    }
}
