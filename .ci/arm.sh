# An Arm Python under emulation, for .ci/full, which sources this. It needs a Debian host, but no
# root: the packages are only unpacked.

# Unpack some of Debian's packages, and all that they depend on, into the folder $1.
unpack() {
    local root=$1 architecture=$2 package
    shift 2
    mkdir -p "$root"/apt/{lists,archives}/partial
    touch "$root/apt/status"
    local apt=(apt-get -qq -o Dir::State="$root/apt" -o Dir::State::status="$root/apt/status"
        -o Dir::Cache="$root/apt" -o APT::Architecture="$architecture"
        -o APT::Architectures="$architecture" -o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)")
    "${apt[@]}" update
    "${apt[@]}" install -y --download-only --no-install-recommends "$@"
    for package in "$root"/apt/archives/*.deb; do dpkg -x "$package" "$root"; done
}

# Set up the folder $1, and define `arm_python`, which runs on a Neoverse N1.
emulate_arm() {
    local root=$1/system wheels=$1/wheels version
    unpack "$1/qemu" "$(dpkg --print-architecture)" qemu-user-static
    unpack "$root" arm64 python3 libstdc++6
    version=$(readlink "$root/usr/bin/python3")
    pip install --target "$wheels" --only-binary :all: --python-version "${version#python}" \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 . pytest hypothesis
    arm=(env PYTHONHOME="$root/usr" PYTHONPATH="$wheels" NUMBA_CPU_NAME=neoverse-n1
        NUMBA_CPU_FEATURES=+neon,+fp-armv8
        "$1/qemu/usr/bin/qemu-aarch64-static" -cpu neoverse-n1 -L "$root" "$root/usr/bin/python3")
    arm_python() { "${arm[@]}" "$@"; }
}
