//! The files in their real readers. `.ci/profile` installs those, and runs the ignored tests.

use std::hint::black_box;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

use blockpool::{Measure, Profile, ProfileOptions};

use crate::GLOBAL;
use crate::suite::{Stacks, assert_estimates, profiled, sites};
use crate::support::child::isolated;

sites!(site_a, site_b, site_c);

const MIB: usize = 1 << 20;

/// The files stay there, to be looked at.
fn path(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("profiles");
    fs::create_dir_all(&folder).unwrap();
    folder.join(name)
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn save_pprof(profile: &Profile, name: &str) -> PathBuf {
    profile.write_pprof(fs::File::create(path(name)).unwrap()).unwrap();
    path(name)
}

fn pprof(arguments: &[&str], file: &Path) -> String {
    output(Command::new("go").args(["tool", "pprof"]).args(arguments).arg(file))
}

/// The bytes and blocks that pprof finds in a function and all that it calls.
fn pprof_sum(file: &Path, kind: &str, function: &str) -> (i64, i64) {
    let [bytes, blocks] = [("space", "-unit=B"), ("objects", "-unit=minimum")].map(|(of, unit)| {
        let index = format!("-sample_index={kind}_{of}");
        let top = pprof(&["-top", "-nodefraction=0", unit, &index], file);
        let row = top.lines().find(|row| row.ends_with(function));
        row.map_or(0, |row| {
            row.split_whitespace().nth(3).unwrap().trim_end_matches('B').parse().unwrap()
        })
    });
    (bytes, blocks)
}

#[test]
#[ignore = "needs Go"]
fn pprof_finds_known_sizes_within_sampling_error() {
    const INTERVAL: usize = 512 << 10;
    isolated(|| {
        GLOBAL.start_profiling(ProfileOptions::new());
        (0..10_000_000).for_each(|_| drop(site_a(100)));
        let passing: Vec<_> = (0..1000).map(|_| site_b(400_000)).collect();
        let mut kept: Vec<_> = (0..100).map(|_| site_c(3 * MIB)).collect();
        let earlier = GLOBAL.profile();
        drop(passing);
        kept.truncate(60);
        let profile = GLOBAL.profile();

        let file = save_pprof(&profile, "known.pb");
        assert_estimates(pprof_sum(&file, "alloc", "site_a"), 100, 10_000_000, INTERVAL);
        assert_estimates(pprof_sum(&file, "peak", "site_b"), 400_000, 1000, INTERVAL);
        assert_estimates(pprof_sum(&file, "inuse", "site_c"), 3 * MIB, 60, INTERVAL);
        assert_eq!(pprof_sum(&file, "inuse", "site_b"), (0, 0));
        let total = format!("of {}B total", profile.total(Measure::Live).bytes);
        assert!(pprof(&["-top", "-unit=B"], &file).contains(&total));

        let (bytes, blocks) =
            pprof_sum(&save_pprof(&profile.since(&earlier), "change.pb"), "inuse", "site_b");
        assert_estimates((-bytes, -blocks), 400_000, 1000, INTERVAL);
    });
}

#[test]
#[ignore = "needs Go and binutils"]
fn pprof_has_lines_inlined_frames_and_the_build_id() {
    profiled(|| {
        let (_kept, line) = (site_a(MIB), line!());
        let file = save_pprof(&GLOBAL.profile(), "lines.pb");
        let traces = pprof(&["-traces", "-lines", "-symbolize=none", "-focus=site_a"], &file);
        let frames: Vec<_> = traces.lines().skip_while(|line| !line.contains("1MB")).collect();
        assert!(frames[0].contains("suite::block") && frames[0].ends_with("(inline)"), "{traces}");
        assert!(frames[1].contains("site_a") && frames[2].contains(&format!("readers.rs:{line}")));

        let program = env::current_exe().unwrap();
        let notes = output(Command::new("readelf").arg("--notes").arg(&program));
        let build_id = notes.split("Build ID: ").nth(1).unwrap().lines().next().unwrap();
        let raw = pprof(&["-raw", "-symbolize=none"], &file);
        assert!(
            raw.contains(&format!("{} {build_id} [FN][FL][LN][IN]", program.display())),
            "{raw}"
        );
        assert!(!raw.contains(" blockpool::") && !raw.contains("__rust_alloc"), "{raw}");
    });
}

#[test]
#[ignore = "needs Go and binutils"]
fn a_stripped_program_s_profile_is_named_later_from_the_original() {
    let (original, stripped) = (env::current_exe().unwrap(), path("stripped"));
    if original == stripped {
        GLOBAL.start_profiling(crate::suite::EXACT);
        let _kept = (leak_by_growing(), leak_by_collecting());
        let profile = GLOBAL.profile();
        save_pprof(&profile, "stripped.pb");
        assert_eq!(Stacks::of(&profile).through("stripped+0x", Measure::Live).0 / MIB as i64, 25);
        profile.write_flame_graph(std::io::sink()).unwrap();
        return println!("{profile:.1}");
    }
    output(Command::new("strip").arg(&original).arg("-o").arg(&stripped));
    let test = thread::current().name().unwrap().to_owned();
    let table =
        output(Command::new(&stripped).args([&test, "--exact", "--ignored", "--nocapture"]));
    let offsets = table.split_whitespace().filter_map(|word| word.strip_prefix("stripped+"));
    let names = output(Command::new("addr2line").arg("-fie").arg(&original).args(offsets));
    assert!(names.contains("leak_by_growing"), "{table}\n{names}");

    assert_the_leaks_come_first(&path("stripped.pb"));
}

#[test]
#[ignore = "needs Go and binutils"]
fn a_profile_without_names_is_named_later() {
    profiled(|| {
        let _kept = (leak_by_growing(), leak_by_collecting());
        assert_the_leaks_come_first(&save_pprof(&GLOBAL.profile().without_names(), "nameless.pb"));
    });
}

const GROWS: u32 = line!() + 4;
#[inline(never)]
fn leak_by_growing() -> Vec<u64> {
    let mut numbers = Vec::new();
    (0..black_box(2 * MIB as u64)).for_each(|n| numbers.push(n));
    numbers
}

const COLLECTS: u32 = line!() + 3;
#[inline(never)]
fn leak_by_collecting() -> Vec<u8> {
    black_box((0..black_box(9 * MIB)).map(|n| n as u8).collect())
}

/// pprof as a program of its own, which names inlined functions. It is built from the copy in Go's
/// sources, so that nothing is fetched.
fn standalone_pprof() -> PathBuf {
    let folder = path("pprof");
    fs::create_dir_all(&folder).unwrap();
    let root = output(Command::new("go").args(["env", "GOROOT"]));
    // The tests take turns, and only the first has to compile.
    let turn = fs::File::create(folder.join("lock")).unwrap();
    turn.lock().unwrap();
    if folder.join("pprof").exists() {
        return folder.join("pprof");
    }
    _ = fs::remove_file(folder.join("src"));
    symlink(Path::new(root.trim()).join("src/cmd/vendor"), folder.join("src")).unwrap();
    let main = r#"package main
            import ("log"; "github.com/google/pprof/driver")
            func main() { if err := driver.PProf(&driver.Options{}); err != nil { log.Fatal(err) } }"#;
    fs::write(folder.join("main.go"), main).unwrap();
    let mut go = Command::new("go");
    go.env("GO111MODULE", "off").env("GOPATH", &folder).current_dir(&folder);
    output(go.args(["build", "-o", "pprof", "main.go"]));
    folder.join("pprof")
}

/// Reads the file in each way that the manual gives, with this program for the names.
fn assert_the_leaks_come_first(file: &Path) {
    let (program, standalone) = (env::current_exe().unwrap(), standalone_pprof());
    let top = |pprof: &mut Command| {
        let table = output(pprof.args(["-top", "-lines"]).arg(&program).arg(file));
        let rows = table.lines().skip_while(|line| !line.contains("flat%")).skip(1);
        rows.map(String::from).collect::<Vec<_>>()
    };
    let is_at = |row: &str, line| row.split(' ').any(|word| word.ends_with(&format!(".rs:{line}")));

    let rows = top(&mut Command::new(&standalone));
    assert!(rows[0].contains("leak_by_growing") && is_at(&rows[0], GROWS), "{rows:#?}");
    let rows = top(Command::new(&standalone).arg("-hide=/library/(core|alloc|std)/|/hashbrown-"));
    assert!(is_at(&rows[0], GROWS) && is_at(&rows[1], COLLECTS), "{rows:#?}");
    let rows = top(Command::new("go").args(["tool", "pprof"]));
    assert!(rows[0].contains("leak_by_growing"), "{rows:#?}");
}

#[test]
#[ignore = "needs binutils"]
fn a_program_that_is_replaced_on_disk_gets_no_wrong_names() {
    let (original, copy) = (env::current_exe().unwrap(), path("replaced"));
    if original == copy {
        GLOBAL.start_profiling(crate::suite::EXACT);
        let _kept = site_a(7 * MIB);
        let profile = GLOBAL.profile();
        assert!(profile.to_string().contains("site_a"));
        fs::rename(path("replacement"), &copy).unwrap();
        let table = format!("{profile:.1}");
        assert!(table.contains("replaced has changed on disk"), "{table}");
        assert!(table.contains(" replaced+0x") && !table.contains("wrong_"), "{table}");
        return;
    }
    output(Command::new("cp").arg(&original).arg(&copy));
    let mut objcopy = Command::new("objcopy");
    objcopy.args(["--strip-debug", "--prefix-symbols=wrong_", "-R", ".note.gnu.build-id"]);
    output(objcopy.arg(&original).arg(path("replacement")));
    let test = thread::current().name().unwrap().to_owned();
    output(Command::new(&copy).args([&test, "--exact", "--ignored", "--nocapture"]));
}

/// What the page holds once its scripts have run. A screenshot is left beside it.
fn browse(page: &Path) -> String {
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    chromium.args(["--disable-background-networking", "--disable-component-update"]);
    chromium.args(["--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"]);
    chromium.args(["--dump-dom", "--virtual-time-budget=10000", "--window-size=1200,900"]);
    chromium.arg(format!("--screenshot={}.png", page.display()));
    chromium.arg(format!("--user-data-dir={}.browser", page.display()));
    // SAFETY: the call has no precondition.
    if unsafe { libc::geteuid() } == 0 {
        chromium.arg("--no-sandbox");
    }
    output(chromium.arg(page))
}

#[unsafe(export_name = "</title></text><script>x</script>&lt;\\\"\x1b; 12")]
#[inline(never)]
fn badly_named() -> Vec<u8> {
    black_box(site_b(2 * MIB))
}

#[test]
#[ignore = "needs Chromium and Valgrind"]
fn dhat_s_viewer_shows_the_figures_and_names_as_text() {
    profiled(|| {
        // Its two kinds of allocation have one stack, which the viewer refuses to be given twice.
        let grown: Vec<u8> = (0..black_box(100)).filter(|n| n % 2 == 0).collect();
        let _kept = (site_a(3 * MIB), badly_named(), grown);
        let profile = GLOBAL.profile();
        profile.write_dhat(fs::File::create(path("dhat.json")).unwrap()).unwrap();
        for file in ["dh_view.html", "dh_view.js", "dh_view.css"] {
            fs::copy(Path::new("/usr/libexec/valgrind").join(file), path(file)).unwrap();
        }
        let choose_the_file = r#"<script>addEventListener("load", async () => {
            const chosen = new DataTransfer();
            chosen.items.add(new File([await (await fetch("dhat.json")).text()], "dhat.json"));
            const input = document.querySelector("input[type=file]");
            input.files = chosen.files;
            input.dispatchEvent(new Event("change"));
        })</script>"#;
        let viewer = fs::read_to_string(path("dh_view.html")).unwrap();
        fs::write(path("dh_view.html"), viewer + choose_the_file).unwrap();

        let page = browse(&path("dh_view.html")).replace(',', "");
        let total = profile.total(Measure::Allocated).bytes;
        for text in [&format!("{total} bytes"), "3145728 bytes", "site_a", "&lt;script&gt;x&lt;"] {
            assert!(page.contains(text), "{text} is not in {page}");
        }
    });
}

#[test]
#[ignore = "needs Chromium"]
fn a_browser_draws_the_flame_graph_with_names_as_text() {
    profiled(|| {
        let _kept = (site_a(3 * MIB), badly_named());
        GLOBAL.profile().write_flame_graph(fs::File::create(path("flames.svg")).unwrap()).unwrap();
        let page = browse(&path("flames.svg"));
        let name = "&lt;/text&gt;&lt;script&gt;x&lt;/script&gt;&amp;lt\u{37e}\\\"\u{fffd}\u{37e}";
        for text in ["site_a (3,145,728 bytes", name, "12 (2,097,152 bytes"] {
            assert!(page.contains(text), "{text} is not in {page}");
        }
        assert!(!page.contains("parsererror") && !page.contains("<script>x"));
    });
}
