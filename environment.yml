# What builds and tests KestrelFS on a Linux other than Debian 12, and builds its wheels on any.
# ./dev reads the list of dependencies, and makes this environment in .build/conda.
name: kestrelfs
channels:
  - conda-forge
  - nodefaults
dependencies:
  # The toolchain. Bazel 8 and later download their rules for C++, and this build is offline.
  - bazel=7
  - binutils
  - gxx=14
  - patchelf>=0.18
  - pip
  - python=3.11
  # Libraries.
  - cli11
  - isa-l
  - jemalloc
  - libabseil
  - libarchive=*=lgpl*  # The other build links LZO, which is under the GPL.
  - libboost-devel
  - libcurl
  - libfuse3=3.17  # conda-forge's 3.18 never answers FUSE_STATX, so `stat` hangs.
  - libgrpc
  - libiconv
  - libnghttp2
  - libprotobuf
  - libsodium
  - libzip
  - lmdb
  - nlohmann_json
  - openssl=3
  - prometheus-cpp
  - pugixml
  - pybind11
  - xxhash
  - zlib
  # For the tests.
  - benchmark
  - bubblewrap
  - bzip2
  - cmake
  - e2fsprogs
  - etcd
  - fio
  - git
  - gmock
  - gtest
  - libacl
  - make
  - p7zip
  - pkg-config
  - rapidcheck
  - rclone
  - sqlite
  - unzip
  - xz
  - zip
  - zstd
