# The wheels, for ./dev. They are built with conda-forge's packages on every Linux.

WHEEL_PYTHONS=(3.10 3.11 3.12 3.13 3.14 3.15)

# Builds a wheel for each given version of Python into a folder.
build_wheels() (
  local folder=$1 version python
  shift
  use_conda
  install_python requirements-wheel.txt .build/wheel/tools
  # On Debian, .build/bin stays Debian's build.
  BUILT=.build/wheel/bin
  BAZEL_OPTIONS+=(--symlink_prefix=.build/wheel/)
  for version; do
    python=$PWD/.build/wheel/python-$version
    conda_environment "$python" "python=$version" "python_abi=*=*_cp${version/./}" pip setuptools
    rm -rf .build/wheel/plain
    KESTRELFS_PYTHON=$python/bin/python package "$python/bin/python" wheel --wheel-dir .build/wheel/plain
    # It finds nothing to add, but checks the wheel against the platform, and names it for that.
    .build/wheel/tools/bin/auditwheel repair --only-plat --plat "manylinux_${GLIBC/./_}_$(uname -m)" \
      --wheel-dir "$folder" .build/wheel/plain/*.whl
  done
)

# Makes what tests/wheels/ runs the wheels in: the C++ runtime of Rocky 8, and for each version of
# Python the packages of a user.
set_up_wheel_tests() {
  local version folder
  conda_environment "$PWD/.build/wheel/old" libstdcxx-ng=8.5 libgcc-ng=8.5
  for version; do
    folder=$PWD/.build/wheel/user-$version
    case $version in
      3.11) conda_environment "$folder" python=3.11 ;; # It borrows PyPI's packages from .venv.
      3.15) # conda-forge has no PyTorch for it.
        conda_environment "$folder" python=3.15 'python_abi=*=*_cp315' pip
        "$folder/bin/python" -m pip install --quiet grpcio pillow protobuf pyarrow torch
        ;;
      *) conda_environment "$folder" "python=$version" grpcio pillow protobuf pyarrow pytorch-cpu nomkl ;;
    esac
  done
}
