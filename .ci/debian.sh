# Shared by the scripts that need Debian's packages.

# Installs those of the packages that are missing.
need() {
    local package missing=() sudo=
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || sudo=sudo
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Debian's compiler comes with the source of its standard library, which `-Zbuild-std` needs.
use_debian_rust() {
    need rustc-web cargo-web rust-web-src
    export PATH=/usr/bin:$PATH RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1
}
