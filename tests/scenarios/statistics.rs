//! The statistics explain the process's memory.

use blockpool::Stats;

use crate::buffer::Buffer;
use crate::sleepers::Sleeper;
use crate::support::Random;
use crate::support::child::isolated;
use crate::watch::{Footprint, with_each_page_size};
use crate::{HEAP, KIB, MIB};

fn parts(stats: &Stats) -> [usize; 6] {
    let Stats { live_bytes, cached_bytes, free_in_spans_bytes, vacant_bytes, .. } = *stats;
    [
        live_bytes,
        cached_bytes,
        free_in_spans_bytes,
        vacant_bytes,
        stats.metadata_bytes,
        stats.forwarded_bytes,
    ]
}

#[test]
#[cfg_attr(target_vendor = "apple", ignore = "there is no fence")]
fn the_parts_add_up_to_what_is_resident_through_a_program_s_life() {
    with_each_page_size(|| {
        let (footprint, mut random, mut peak) = (Footprint::from_now(), Random::new(6), 0);
        let mut check = |stage: &str, blocks: &[Buffer]| {
            let (stats, resident) = (HEAP.stats(), footprint.bytes());
            let (held, asked) =
                (stats.held_bytes(), blocks.iter().map(Buffer::size).sum::<usize>());
            assert_eq!(parts(&stats).iter().sum::<usize>(), held, "{stage}\n{stats}");
            assert_eq!(stats.live_blocks, blocks.len(), "{stage}");
            assert!((asked..=asked + asked / 4).contains(&stats.live_bytes), "{stage}\n{stats}");
            // The ends of blocks and spans are held, but were never touched.
            let expected = held - held / 8..held + 3 * MIB;
            assert!(
                expected.contains(&resident) || held < MIB && resident < 3 * MIB,
                "{stage}: {resident}\n{stats}"
            );
            peak = held.max(peak);
            assert!((peak..peak + 8 * MIB).contains(&stats.peak_held_bytes), "{stage}\n{stats}");
        };
        let size = |random: &mut Random| {
            let most = [4 * MIB, 100 * KIB, 100 * KIB].get(random.below(400)).unwrap_or(&(4 * KIB));
            16 + random.below(*most)
        };
        let mut blocks = Vec::from_iter((0..16_000).map(|_| Buffer::filled(size(&mut random))));
        check("grown", &blocks);
        blocks.retain(|_| random.below(4) == 0);
        check("thinned", &blocks);
        let half = blocks.split_off(blocks.len() / 2);
        let _sleeper = Sleeper::after(|| drop(half));
        check("freed elsewhere", &blocks);
        HEAP.trim();
        check("trimmed", &blocks);
        blocks.extend((0..4000).map(|_| Buffer::filled(size(&mut random))));
        check("regrown", &blocks);
        blocks.clear();
        HEAP.trim();
        check("emptied", &blocks);
    });
}

#[test]
fn the_table_leads_with_the_summary_in_readable_units() {
    isolated(|| {
        let _blocks =
            (Buffer::many(3 * MIB, KIB), Vec::from_iter((1..40).map(|n| Buffer::filled(8 * n))));
        let (short, long) = (format!("{}", HEAP.stats()), format!("{:#}", HEAP.stats()));
        let first_words = Vec::from_iter(short.split_whitespace().take(3));
        assert_eq!(first_words, ["live", "3.0", "MiB"], "{short}");
        assert!(short.lines().count() <= 25 && long.lines().count() > 35, "{short}\n{long}");
    });
}
