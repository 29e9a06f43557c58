include(CMakeFindDependencyMacro)
find_dependency(absl)

if(NOT TARGET kestrelfs::kestrelfs)
  get_filename_component(_kestrelfs_prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)
  add_library(kestrelfs::kestrelfs SHARED IMPORTED)
  set_target_properties(kestrelfs::kestrelfs PROPERTIES
    IMPORTED_LOCATION "${_kestrelfs_prefix}/lib/libkestrelfs.so.0"
    IMPORTED_SONAME libkestrelfs.so.0
    INTERFACE_COMPILE_FEATURES cxx_std_20
    INTERFACE_INCLUDE_DIRECTORIES "${_kestrelfs_prefix}/include"
    INTERFACE_LINK_LIBRARIES "absl::status;absl::statusor")
  unset(_kestrelfs_prefix)
endif()
