//! Chooses the contenders, and builds their binaries with cargo.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;
use crate::contender::{Contender, Role};
use crate::options::{Options, Subcommand};

struct Recipe {
    /// The name of both the contender and its binary.
    name: &'static str,
    feature: &'static str,
    role: Role,
    /// The sets that `--allocators` can select it by.
    sets: &'static [&'static str],
}

const RECIPES: [Recipe; 13] = [
    Recipe::peer("system", ""),
    Recipe::peer("mimalloc", "mimalloc"),
    Recipe::peer("jemalloc", "tikv-jemallocator"),
    Recipe::peer("snmalloc", "snmalloc-rs"),
    Recipe::peer("rusty_alloc", "rusty_alloc-api"),
    Recipe::peer("stoolap-jemalloc", "stoolap-jemalloc"),
    Recipe::subject("blockpool", &["default"]),
    Recipe::subject("blockpool-small-pages", &[]),
    Recipe::subject("blockpool-sampled", &[]),
    Recipe::subject("blockpool-debug", &[]),
    Recipe::with_profiler("blockpool-profiler-stopped"),
    Recipe::with_profiler("blockpool-profiling"),
    Recipe { name: "floor", feature: "", role: Role::Floor, sets: &["default"] },
];

impl Recipe {
    const fn peer(name: &'static str, feature: &'static str) -> Self {
        Self { name, feature, role: Role::Peer, sets: &["default", "peers"] }
    }

    const fn subject(name: &'static str, sets: &'static [&'static str]) -> Self {
        Self { name, feature: "blockpool", role: Role::Subject, sets }
    }

    const fn with_profiler(name: &'static str) -> Self {
        Self { feature: "blockpool-profile", ..Self::subject(name, &[]) }
    }

    fn answers_to(&self, name: &str) -> bool {
        self.name == name || self.sets.contains(&name)
    }

    fn build(&self, profile: &str) -> Result<Contender> {
        eprintln!("building {}", self.name);
        let target = target_directory()?;
        let status = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
            .args(["build", "--quiet", "--profile", profile, "--bin", self.name])
            .args(["--no-default-features", "--features", self.feature])
            .arg("--manifest-path")
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("contenders/Cargo.toml"))
            .arg("--target-dir")
            .arg(&target)
            .status()?;
        if !status.success() {
            return Err(format!("cannot build {}; --allocators can leave it out", self.name).into());
        }
        Ok(Contender {
            name: self.name.to_owned(),
            role: self.role,
            binary: target.join(profile).join(self.name),
        })
    }
}

/// Returns at least one contender, each ready to run.
pub fn build(options: &Options) -> Result<Vec<Contender>> {
    let mut wanted: Vec<&str> = options.allocators.iter().map(String::as_str).collect();
    if wanted.is_empty() {
        wanted = match options.subcommand {
            Subcommand::Grid => vec!["mimalloc", "blockpool"],
            _ => vec!["default"],
        };
    }
    for name in &wanted {
        if !RECIPES.iter().any(|recipe| recipe.answers_to(name)) {
            return Err(format!("no allocator is named {name:?}; see --help").into());
        }
    }
    let prebuilt = prebuilt(options)?;
    let built = RECIPES
        .iter()
        .filter(|recipe| wanted.iter().any(|name| recipe.answers_to(name)))
        .map(|recipe| recipe.build(options.profile()));
    built.chain(prebuilt.into_iter().map(Ok)).collect()
}

/// The build of blockpool that counts its locks, which runs no other workload.
pub fn build_counting(options: &Options) -> Result<Contender> {
    let recipe = Recipe { feature: "blockpool-hooks", ..Recipe::subject("blockpool-locks", &[]) };
    recipe.build(options.profile())
}

fn prebuilt(options: &Options) -> Result<Vec<Contender>> {
    let mut contenders: Vec<Contender> = Vec::new();
    for (name, path) in &options.prebuilt {
        if RECIPES.iter().any(|recipe| recipe.name == name)
            || contenders.iter().any(|other| other.name == *name)
        {
            return Err(format!("--with: the name {name:?} is taken").into());
        }
        let binary =
            path.canonicalize().map_err(|error| format!("--with: {}: {error}", path.display()))?;
        contenders.push(Contender { name: name.clone(), role: Role::Subject, binary });
    }
    Ok(contenders)
}

/// The one that the driver itself was built in.
fn target_directory() -> Result<PathBuf> {
    let driver = std::env::current_exe()?;
    Ok(driver.ancestors().nth(2).ok_or("run the driver with `cargo run`")?.to_owned())
}
