//! An array of numbers of any width.

pub(super) struct Packed {
    /// Untouched pages of it take no RAM.
    words: Vec<u64>,
    bits: u32,
}

impl Packed {
    pub(super) fn new(len: u64, bits: u32) -> Self {
        assert!((1..64).contains(&bits));
        Self { words: vec![0; (len * u64::from(bits) / 64) as usize + 2], bits }
    }

    /// The first word of an element, its shift there, and that word with the next.
    #[inline]
    fn window(&self, nth: u64) -> (usize, u32, u128) {
        let bit = nth * u64::from(self.bits);
        let word = (bit / 64) as usize;
        (word, (bit % 64) as u32, u128::from(self.words[word]) | u128::from(self.words[word + 1]) << 64)
    }

    fn mask(&self) -> u64 {
        (1 << self.bits) - 1
    }

    #[inline]
    pub(super) fn get(&self, nth: u64) -> u64 {
        let (_, shift, window) = self.window(nth);
        (window >> shift) as u64 & self.mask()
    }

    pub(super) fn set(&mut self, nth: u64, value: u64) {
        debug_assert!(value <= self.mask());
        let (word, shift, window) = self.window(nth);
        let window = window & !(u128::from(self.mask()) << shift) | u128::from(value) << shift;
        self.words[word] = window as u64;
        self.words[word + 1] = (window >> 64) as u64;
    }

    /// Moves the `len` elements before `end` to `first`, and those that lay there back.
    pub(super) fn move_to_front(&mut self, first: u64, end: u64, len: u64) {
        let mut moved: smallvec::SmallVec<[u64; 72]> = (first..end).map(|nth| self.get(nth)).collect();
        moved.rotate_right(len as usize);
        (first..).zip(moved).for_each(|(nth, value)| self.set(nth, value));
    }
}

/// The bits that hold any number below `count`.
pub(super) fn bits_for(count: u64) -> u32 {
    count.next_power_of_two().ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::simulation::fuzz::config(256))]

        #[test]
        fn it_agrees_with_a_vector(bits in 1..64u32, writes: Vec<(u8, u64)>) {
            let (mut packed, mut plain) = (Packed::new(256, bits), [0; 256]);
            for (nth, value) in writes {
                packed.set(nth.into(), value >> (64 - bits));
                plain[usize::from(nth)] = value >> (64 - bits);
            }
            assert_eq!((0..256).map(|nth| packed.get(nth)).collect::<Vec<_>>(), plain);
        }
    }
}
