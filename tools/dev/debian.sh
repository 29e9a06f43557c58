# Debian 12's packages, for ./dev.

BUILD_PACKAGES=(
  bazel-bootstrap bazel-platforms bazel-rules-java g++ libabsl-dev libarchive-dev libboost1.81-dev
  libcli11-dev libcurl4-openssl-dev libfuse3-dev libgrpc++-dev libisal-dev libjemalloc-dev
  liblmdb-dev libnghttp2-dev libprotobuf-dev libpugixml-dev libsodium-dev libssl-dev libxxhash-dev
  libzip-dev nlohmann-json3-dev prometheus-cpp-dev protobuf-compiler pybind11-dev python3-dev
  python3-venv zlib1g-dev
)
UNIT_TEST_PACKAGES=(libboost-context1.81-dev libgmock-dev libgtest-dev librapidcheck-dev)
TEST_PACKAGES=(
  "${UNIT_TEST_PACKAGES[@]}"
  bzip2 cmake dataset-fashion-mnist git libarchive-tools libbenchmark-dev libcephfs-dev
  make p7zip-full pkgconf unzip xz-utils zip zstd
  acl busybox-static cpio dkms fio fuse3 libelf1 qemu-system-x86 rsync sqlite3
  e2fsprogs etcd-server iproute2 prometheus rclone spin
)
# By series. These are unpacked, never installed. tests/mount/test_shortcut.py lists the same series.
declare -A GUEST_HEADERS=([6.1]=linux-headers-amd64 [6.12]=linux-headers-6.12-amd64)
PEER_PACKAGES=(
  ceph-common ceph-fuse ceph-mds ceph-mon ceph-osd fuse3 iproute2 libmpich12
  moosefs-chunkserver moosefs-client moosefs-master radosgw redis-server s3fs
)
# The benchmark of balance places the names in these. They are listed, never installed.
TREE_PACKAGES=(
  golang-1.19-src libboost1.81-dev linux-source-6.12 openclipart-png papirus-icon-theme
  python3-botocore
)
LINT_PACKAGES=(clang clang-format clang-tidy)
SANITIZER_PACKAGES=(clang libclang-rt-dev llvm)

install_debian() {
  local package missing=() as_root=()
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "Installing ${missing[*]}"
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Debian starts a server when it installs one, unless this script of its own says not to.
install_debian_without_services() (
  local policy=/usr/sbin/policy-rc.d
  if [[ ! -e $policy && -w ${policy%/*} ]]; then
    trap 'rm -f /usr/sbin/policy-rc.d' EXIT
    printf '#!/bin/sh\nexit 101\n' >$policy
    chmod +x $policy
  fi
  install_debian "$@"
)

dependencies() {
  apt-cache depends "$1" | awk -v name="$2" '$1 == "Depends:" && $2 ~ name {print $2}'
}

# Unpacks the kernel of a series and its headers, for a guest. Installing a kernel would set it up
# to boot, and so would installing 6.12's headers, which depend on theirs.
fetch_guest_kernel() (
  local folder=$PWD/.build/guest/$1 headers release package wanted=(./boot)
  headers=$(dependencies "${GUEST_HEADERS[$1]}" ^linux-headers-)
  release=${headers#linux-headers-}
  [[ $release == "$1".* ]] || { echo "apt knows no headers of Linux $1" >&2 && exit 1; }
  [[ ! -e $folder/boot/vmlinuz-$release ]] || exit 0
  rm -rf "$folder" "$folder.partial"
  mkdir -p "$folder.partial"
  cd "$folder.partial"
  # shellcheck disable=SC2046
  apt-get download "linux-image-$release" "$headers" \
    $(dependencies "$headers" '^linux-(headers|kbuild)-')
  for package in linux-{headers,kbuild}-*.deb; do dpkg-deb -x "$package" .; done
  sed -i 's|/usr/src/|../|' "usr/src/$headers/Makefile"
  rm -f "usr/src/$headers/vmlinux" # With it, a build wants pahole, for unused type data.
  if grep -qx CONFIG_FUSE_FS=m "usr/src/$headers/.config"; then wanted+=('*/fuse.ko'); fi
  dpkg-deb --fsys-tarfile linux-image-*.deb | tar -x --wildcards "${wanted[@]}"
  rm ./*.deb
  mv "$folder.partial" "$folder"
)

# Lists the paths in a package into .build/trees/PACKAGE_VERSION.txt. Linux's are in a further tar.
fetch_tree_listing() (
  local folder=$PWD/.build/trees scratch version
  ! compgen -G "$folder/$1_*.txt" >/dev/null || exit 0
  mkdir -p "$folder"
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  cd "$scratch"
  apt-get download "$1"
  version=$(dpkg-deb -f ./*.deb Version)
  if [[ $1 == linux-source-* ]]; then
    dpkg-deb --fsys-tarfile ./*.deb | tar -xO "./usr/src/$1.tar.xz" | xz -d
  else
    dpkg-deb --fsys-tarfile ./*.deb
  fi | tar -t --quoting-style=literal >paths
  mv paths "$folder/$1_$version.txt"
)
