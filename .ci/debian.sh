# Shared by the scripts that need Debian's packages.

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs those of the packages that are missing.
need() {
    local package missing=()
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Puts LLVM's libunwind.a in the directory. Installing its package would remove libunwind-dev.
unpack_llvm_unwinder() (
    [[ ! -f $1/libunwind.a ]] || return 0
    mkdir -p "$1"
    cd "$1"
    download() { apt-get download -qq libunwind-14-dev; }
    download || { as_root apt-get update -qq && download; }
    dpkg-deb --extract libunwind-14-dev_*.deb package
    mv package/usr/lib/llvm-14/lib/libunwind.a .
    rm -r package libunwind-14-dev_*.deb
)

# Debian's compiler comes with the source of its standard library, which `-Zbuild-std` needs.
use_debian_rust() {
    need rustc-web cargo-web rust-web-src
    export PATH=/usr/bin:$PATH RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1
}
