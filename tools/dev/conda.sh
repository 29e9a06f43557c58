# conda-forge's packages, for ./dev.

CONDA=$PWD/.build/conda
# PyTorch's wheels fit this glibc, and so must all that is built here.
GLIBC=2.28

# Makes an environment in a folder, from the specifications after it, unless it has them already.
conda_environment() {
  local folder=$1 tool
  shift
  [[ $(cat "$folder/.specifications" 2>/dev/null) != "$folder $*" ]] || return 0
  if ! tool=$(type -P micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}" | head -n 1; true) ||
    [[ -z $tool ]]; then
    echo "./dev $command takes its tools from conda-forge: install micromamba, mamba or conda, and run it again" >&2
    exit 1
  fi
  echo "Installing packages from conda-forge into $folder" >&2
  rm -rf "$folder"
  "$tool" create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge "$@" >&2
  echo "$folder $*" >"$folder/.specifications"
}

# Makes the environment of environment.yml, and puts it in use for the rest of this script.
use_conda() {
  local specifications platform
  mapfile -t specifications < <(sed -n '/^dependencies:/,$s/^  - \([^ ]*\).*/\1/p' environment.yml)
  platform=linux-$(uname -m)
  conda_environment "$CONDA" "${specifications[@]}" "sysroot_${platform/x86_/}=$GLIBC"
  # Only the system's has the right to mount for a user.
  [[ ! -x /usr/bin/fusermount3 ]] || rm -f "$CONDA/bin/fusermount3"
  export CONDA_PREFIX=$CONDA CC=$CONDA/bin/gcc PATH=$CONDA/bin:$PATH
  export KESTRELFS_PYTHON=$CONDA/bin/python
  PYTHON=$CONDA/bin/python
  # Bazel does not notice new outside headers, so its cache is keyed by this.
  KESTRELFS_CONDA_SUM=$(ls "$CONDA/conda-meta" | cksum)
  export KESTRELFS_CONDA_SUM
  # The programs that Bazel unpacks find their libraries only from there.
  BAZEL_START=(--output_user_root="$CONDA/share/bazel")
  BAZEL_OPTIONS=(--config=conda)
}
