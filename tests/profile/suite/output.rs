//! What the formats show, and what writing them does.

use std::hint::black_box;
use std::io::{self, Write};
use std::panic::catch_unwind;

use blockpool::Measure::{Allocated, Live};
use blockpool::Profile;

use super::{Stacks, profiled, sites};
use crate::GLOBAL;
use crate::support::child::isolated;

sites!(site_a, site_b);

type Format = fn(&Profile, &mut dyn Write) -> io::Result<()>;

pub const FORMATS: [Format; 4] = [
    |profile, to| profile.write_pprof(to),
    |profile, to| profile.write_dhat(to),
    |profile, to| profile.write_flame_graph(to),
    |profile, to| write!(to, "{profile}").and_then(|()| to.flush()),
];

fn svg(profile: &Profile) -> String {
    let mut svg = Vec::new();
    profile.write_flame_graph(&mut svg).unwrap();
    String::from_utf8(svg).unwrap()
}

#[test]
fn a_stack_runs_from_the_program_s_line_to_its_thread_with_inlined_frames() {
    #[inline(always)]
    fn inner() -> (String, u32) {
        (black_box("x").repeat(12_345), line!())
    }
    #[inline(never)]
    fn outer() -> (String, u32) {
        black_box(inner())
    }
    profiled(|| {
        let (_text, line) = std::thread::spawn(|| black_box(outer())).join().unwrap();
        let stacks = Stacks::now();
        let (frames, _) = stacks.iter().find(|(_, stack)| stack["eb"] == 12_345).unwrap();
        let [first, second, closure] = frames[..] else { panic!("{frames:#?}") };
        assert!(first.contains("inner (") && first.ends_with(&format!("output.rs:{line})")));
        assert!(second.contains("outer (") && closure.contains("closure"), "{frames:#?}");
        assert_eq!(first.split(':').next(), second.split(':').next(), "one address");
    });
}

#[test]
fn the_table_and_the_graph_follow_the_chosen_measure() {
    profiled(|| {
        let _kept = site_a(3 << 20);
        drop(site_b(5 << 20));
        let profile = GLOBAL.profile();
        let table = format!("{profile:.1}");
        let row = table.lines().skip_while(|line| !line.ends_with(" total")).nth(1);
        let figures: Vec<_> = row.unwrap().split_whitespace().take(9).collect();
        assert_eq!(figures, ["3.0", "MiB", "1"].repeat(3), "{table}");
        assert!(table.contains("site_a") && !table.contains("site_b") && table.ends_with(" more"));
        assert!(svg(&profile).contains("site_a (3,145,728 bytes"));
        assert!(!svg(&profile).contains("site_b"));

        let profile = profile.ranked_by(Allocated);
        let table = format!("{profile:.1}");
        assert!(table.contains("site_b") && !table.contains("site_a"), "{table}");
        let graph = svg(&profile);
        assert!(graph.contains("site_b (5,242,880 bytes") && graph.contains("8.0 MiB allocated"));
    });
}

#[test]
fn the_table_of_a_change_says_that_it_is_one() {
    profiled(|| {
        let block = site_a(3 << 20);
        let earlier = GLOBAL.profile();
        drop(block);
        let change = GLOBAL.profile().since(&earlier).to_string();
        assert!(change.starts_with("Change in") && change.contains("-3.0 MiB"), "{change}");
        assert!(earlier.to_string().starts_with("Heap profile"));
    });
}

#[test]
fn without_names_the_figures_stay_and_no_function_is_named() {
    profiled(|| {
        let _kept = site_a(12_345);
        let profile = GLOBAL.profile().without_names();
        assert!(Stacks::of(&profile).iter().any(|(_, stack)| stack["eb"] == 12_345));
        let change = profile.since(&GLOBAL.profile()).ranked_by(Allocated);
        for (profile, format) in FORMATS.iter().flat_map(|f| [(&profile, f), (&change, f)]) {
            let mut bytes = Vec::new();
            format(profile, &mut bytes).unwrap();
            let text = String::from_utf8_lossy(&bytes);
            assert!(!text.contains("site_a") && !text.contains("output.rs"));
        }
    });
}

#[test]
fn a_pprof_file_has_the_time_at_which_its_profile_was_taken() {
    /// The format's numbers have seven bits in a byte, lowest first, with the top bit for "more".
    fn number(bytes: &mut &[u8]) -> u64 {
        let length = bytes.iter().position(|byte| byte & 0x80 == 0).unwrap() + 1;
        let digits = bytes.split_off(..length).unwrap();
        digits.iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f))
    }
    fn time_of(profile: &Profile) -> u64 {
        let mut file = Vec::new();
        profile.write_pprof(&mut file).unwrap();
        let mut rest = &file[..];
        loop {
            match (number(&mut rest), number(&mut rest)) {
                (key, nanoseconds) if key >> 3 == 9 => return nanoseconds,
                (key, length) if key & 7 == 2 => rest = &rest[length as usize..],
                _ => {}
            }
        }
    }
    profiled(|| {
        let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64;
        let (earlier, before, profile, after) = (GLOBAL.profile(), now(), GLOBAL.profile(), now());
        assert!((before..=after).contains(&time_of(&profile)));
        assert_eq!(time_of(&profile.since(&earlier)), time_of(&profile));
    });
}

#[test]
fn a_profile_that_was_never_started_is_written_too() {
    isolated(|| {
        let profile = GLOBAL.profile();
        for format in FORMATS {
            let mut bytes = Vec::new();
            format(&profile, &mut bytes).unwrap();
            assert!(!bytes.is_empty());
        }
        assert!(profile.to_string().contains("not been started"));
        assert!(svg(&profile).contains("no bytes to draw"));
    });
}

#[test]
fn profiles_and_their_writing_are_not_counted_but_the_writer_is() {
    struct Allocating;
    impl Write for Allocating {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            drop(site_b(100));
            Ok(())
        }
    }
    #[inline(never)]
    fn write_everything() -> [Profile; 2] {
        let profile = GLOBAL.profile();
        FORMATS.iter().for_each(|format| format(&profile, &mut Allocating).unwrap());
        black_box([GLOBAL.profile().since(&profile), profile])
    }
    profiled(|| {
        let _kept = (site_a(100), write_everything());
        let stacks = Stacks::now();
        assert_eq!(stacks.through("write_everything", Allocated), (400, 4));
        assert_eq!(stacks.through("[unknown stack]", Allocated), (0, 0));
    });
}

#[test]
fn a_writer_that_fails_or_panics_loses_nothing() {
    /// Takes so many bytes, and fails to flush.
    struct Failing(usize);
    impl Write for Failing {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 = self.0.checked_sub(1).ok_or(io::ErrorKind::StorageFull)?;
            Ok(bytes.len().min(1))
        }
        fn flush(&mut self) -> io::Result<()> {
            assert!(self.0 < 1 << 30, "a panic in the writer");
            Err(io::ErrorKind::BrokenPipe.into())
        }
    }
    profiled(|| {
        std::panic::set_hook(Box::new(|_| {}));
        let _first = site_a(100);
        let profile = GLOBAL.profile();
        let outcomes = FORMATS.map(|format| {
            let kind = |room| format(&profile, &mut Failing(room)).map_err(|error| error.kind());
            ([0, 20, 1 << 29].map(kind), catch_unwind(|| kind(usize::MAX)).is_err())
        });
        drop(std::panic::take_hook());
        use io::ErrorKind::{BrokenPipe, StorageFull};
        assert_eq!(outcomes, [([StorageFull, StorageFull, BrokenPipe].map(Err), true); 4]);
        let _second = site_a(100);
        assert_eq!(Stacks::now().through("site_a", Live), (200, 2));
    });
}
